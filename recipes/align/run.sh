#!/usr/bin/env bash
# Train an aligner on your recordings, in any language, and align all of them. See docs/alignment.md.
#
#   recipes/align/run.sh --corpus my-recordings --work exp/align --lexicon lexicon.txt
#
# The corpus is a folder of audio with same-named transcripts (.txt, .lab, .TextGrid, .eaf, .srt or .vtt), a Kaldi data
# directory, or Common Voice. Without --lexicon, letters serve as phones; with one, the words that it lacks are guessed.
# WORK/aligned gets the alignments, and WORK/final the aligner, for 'bayesctx align' to use on other recordings.
#
#   --from SYSTEM                  start from the alignments of a finished system or of en-us, and by default its lexicon
#   --tier NAMES                   the tiers that hold speech, with commas; by default, their names decide
#   --language CODE                such as es, so that numbers in digits are read as words
#   --speakers folder|prefix|file  who speaks where a transcript does not say (default: a subfolder each)
#   --format same|textgrid|eaf     what to write (default: .eaf for .eaf, and otherwise TextGrids)
#
# Its stages are 0 to 4, then 5 the aligner and 6 aligning. It holds nothing out, and takes no --arpa.

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/align}/../steps/common.sh" || exit
# shellcheck source=recipes/steps/start_from.sh
. "$recipes/steps/start_from.sh"
own_options=(from tier language speakers format)
tier="" language="" speakers="" format=""
start "$@"
[[ -z $compositions ]] || die "--compositions has no use here: aligning rescores nothing."
check_from

[[ -z $arpa ]] || die "--arpa has no use here: aligning needs no language model."
[[ $format =~ ^(same|textgrid|eaf)?$ ]] || die "--format takes same, textgrid or eaf, not '$format'."
reading=(${tier:+--tier "$tier"} ${language:+--language "$language"} ${speakers:+--speakers "$speakers"})

if at_stage 0 "checks, and the data directory"; then
  given=(--whole ${lexicon:+--lexicon "$lexicon"} ${reading[@]+"${reading[@]}"})
  bayesctx validate "${given[@]}" "$corpus" >&2
  sentences=$(bayesctx cut-recordings "${given[@]}" "$corpus" cut)
  bayesctx prepare-corpus custom "${given[@]}" "$sentences" data
fi
if at_stage 1 "lexicon"; then
  if [[ -n $lexicon$from ]]; then
    prepare_guessed_lang ${language:+--language "$language"}
  else
    bayesctx prepare-lang ${language:+--language "$language"} --letters data/train lang
  fi
fi
if at_stage 2 "features"; then
  bayesctx mfcc data/train
fi
if at_stage 3 "monophones"; then
  if [[ -n $from ]]; then
    monophones_from_system ${language:+--language "$language"}
  else
    bayesctx train-mono data/train lang mono
  fi
fi
if at_stage 4 "triphones"; then
  bayesctx train-tri data/train lang "$first_alignments" tri
fi
if at_stage 5 "the aligner"; then
  bayesctx make-aligner data/train lang tri final
fi
if at_stage 6 "aligning"; then
  bayesctx align ${reading[@]+"${reading[@]}"} ${format:+--format "$format"} final "$corpus" aligned
fi
