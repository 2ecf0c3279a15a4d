#!/usr/bin/env bash
# Your own recordings, in any language: from audio and transcripts to WORK/final. See docs/your-own-data.md.
#
#   recipes/custom/run.sh --corpus my-recordings --work exp/custom
#
# The corpus holds train, dev and test, each a Kaldi data directory, Common Voice, or a folder of audio with same-named
# transcripts (.txt, .lab, .TextGrid, .eaf, .srt or .vtt). Or it is one such folder, and dev and test are held out of it,
# by speaker where it has enough of them. Long recordings are cut into sentences. Without --lexicon, letters serve as
# phones; with it, the words that it lacks are guessed. Without --arpa, the language model is estimated from the transcripts.
#
#   --from SYSTEM             start from the alignments of a finished system or of en-us, and by default its lexicon
#   --tier NAMES              the tiers that hold speech, with commas; by default, their names decide
#   --language CODE           such as es or tr: numbers in digits are read as words, and letters change case by its rules
#   --scoring-unit word|char  what errors are counted in; char suits a script without spaces
#   --probability-columns N   how many numbers stand between the lexicon's words and their phones, if they are bare 1s
#
# Model sizes follow the amount of speech. From ten minutes on, stage 8 adds LDA, speaker adaptation and MMI.

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/custom}/../steps/common.sh" || exit
# shellcheck source=recipes/experiments/adapted.sh
. "$recipes/experiments/adapted.sh"
# shellcheck source=recipes/steps/start_from.sh
. "$recipes/steps/start_from.sh"
suited_experiments=(paper adapted polyphones)
neural_experiments=(neural encoder lm)
# shellcheck disable=SC2034
pilot_search=yes # for the networks too
own_options=(from probability_columns language scoring_unit tier)
probability_columns="" language="" scoring_unit="" tier=""
start "$@"
check_from

[[ $probability_columns =~ ^[0124]?$ ]] || die "--probability-columns takes 0, 1, 2 or 4, not '$probability_columns'."
[[ $language =~ ^[A-Za-z0-9_-]*$ ]] || die "--language takes a code such as tr, not '$language'."
[[ $scoring_unit =~ ^(word|char)?$ ]] || die "--scoring-unit takes word or char, not '$scoring_unit'."
if [[ -n $probability_columns$language$scoring_unit ]]; then
  printf '%s\n' "${probability_columns:+lexicon.probability_columns = $probability_columns}" \
    "${language:+text.language = \"$language\"}" "${scoring_unit:+corpus.scoring_unit = \"$scoring_unit\"}" >options.toml
  BAYESCTX_CONFIG=${BAYESCTX_CONFIG:+$BAYESCTX_CONFIG:}$PWD/options.toml
fi

if at_stage 0 "checks, and data directories"; then
  given=(${lexicon:+--lexicon "$lexicon"} ${tier:+--tier "$tier"})
  bayesctx validate ${given[@]+"${given[@]}"} "$corpus" >&2
  sentences=$(bayesctx cut-recordings ${given[@]+"${given[@]}"} "$corpus" cut) # the corpus itself, if nothing in it is long
  bayesctx prepare-corpus custom ${given[@]+"${given[@]}"} "$sentences" data
fi
if at_stage 1 "lexicon and language model"; then
  if [[ -n $lexicon$from ]]; then
    prepare_guessed_lang
    if [[ -n $arpa ]]; then
      bayesctx prepare-lm "$arpa" lm
    else
      bayesctx train-lm --vocabulary lang/lexicon.txt data/train lm
    fi
  elif [[ -n $arpa ]]; then
    bayesctx prepare-lm "$arpa" lm
    bayesctx prepare-lang --letters data/train lm lang
  else
    bayesctx prepare-lang --letters data/train lang
    bayesctx train-lm data/train lm
  fi
fi

extract_features() {
  local rate set
  rate=$(bayesctx common-rate data/train data/dev data/test)
  for set in train dev test; do
    bayesctx mfcc --keep-imported --rate "$rate" "data/$set"
  done
}

choose_search_weight() {
  bayesctx make-graph lang lm tri tri/graph
  choose_search_weight_for tri data/dev pilot
}

# paper_stages_between FIRST LAST: those of them that were asked for.
paper_stages_between() {
  stage=$((stage > $1 ? stage : $1)) stop_stage=$((stop_stage < $2 ? stop_stage : $2)) paper_stages
}

if [[ -n $from ]]; then
  paper_stages_between 2 2
  if at_stage 3 "monophones from the alignments of $from"; then
    monophones_from_system
  fi
  if at_stage 4 "the triphone baseline"; then
    bayesctx train-tri data/train lang "$first_alignments" tri
  fi
else
  paper_stages_between 2 4
fi
if wants_gmm_rows && at_stage 5 "the weight to search with"; then
  choose_search_weight
fi
if [[ -f pilot/settings.json ]]; then
  bayesctx search-settings pilot
  add_defaults "$PWD/pilot/search.toml"
  adapted_search+=(--defaults pilot/adapted_search.toml)
fi
paper_stages_between 5 8
# With less than ten minutes, the 40 projected features have more parameters than the data can settle.
if wants_gmm_rows && at_stage 8 "the strongest system that the data supports" && has_frames 60000 data/train; then
  strongest_system
  decode_adapted sat/data sat/graph sat # in case MMI overfits
  on_lattices tune_system sat sat/lattices sat/data
fi
if at_stage 9 "results"; then
  finish
  if ! runs_experiment encoder; then
    cat >&2 <<END

For fewer errors, install the extra 'neural' and add --experiments encoder, which trains a small network over a
pretrained encoder. With ten hours or more, --experiments neural also gains, and needs no download. See docs/neural.md.
END
  fi
fi
