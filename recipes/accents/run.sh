#!/usr/bin/env bash
# Hybrid HMM/BN models on two accents: tables 2 and 3 and figure 4 of Sakti, Markov and Nakamura (2006).
# The corpus is a folder that holds, or links to, LibriSpeech (https://www.openslr.org/12) for native speech and
# speechocean762 (https://www.openslr.org/101) for Mandarin-accented speech.
#
#   recipes/accents/run.sh --corpus corpora --work exp/accents
#
#   --train NAME, --dev NAME, --test NAME   LibriSpeech's folders, as in its own recipe
#   --text FILE                             more text for the language model, a sentence a line, in capitals
#
# Stage 6 trains the models that are compared, and stage 7 scores them on the pooled model's lattices.

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/accents}/../steps/common.sh" || exit
# shellcheck source=recipes/accents/steps.sh
. "$recipes/accents/steps.sh"
train="" dev="" test="" text=""
own_options=(train dev test text)
start "$@"
[[ -z $text ]] || text=$(absolute "$text")
[[ -z $text || -f $text ]] || die "--text: there is no file '$text'."
[[ -z $text || -z $arpa ]] || die "give either --text or --arpa."

if at_stage 0 "data directories, with as much native speech as accented"; then
  bayesctx prepare-corpus accents "$corpus" data/whole ${train:+--train "$train"} ${dev:+--dev "$dev"} ${test:+--test "$test"}
  for set in train dev test; do
    bayesctx subset-data --speakers-with accent=mandarin "data/whole/$set" "data/mandarin/$set"
    bayesctx subset-data --speakers-with accent=native --hours-of "data/mandarin/$set" "data/whole/$set" "data/native/$set"
  done
fi
if at_stage 1 "lexicon and language model"; then
  bayesctx prepare-lang ${lexicon:+--lexicon "$lexicon"} lang
  if [[ -n $arpa ]]; then
    bayesctx prepare-lm "$arpa" lm
  else
    unseen_sentences data/whole >data/whole/sentences.txt
    bayesctx train-lm data/whole/sentences.txt ${text:+"$text"} lm
  fi
fi
if at_stage 2 "features"; then
  for set in train dev test; do
    bayesctx mfcc --keep-imported "data/native/$set"
    bayesctx mfcc --keep-imported "data/mandarin/$set"
    bayesctx combine-data "data/native/$set" "data/mandarin/$set" "data/$set"
  done
fi
if at_stage 3 "monophones from a flat start"; then
  bayesctx train-mono data/train lang mono
fi
if at_stage 4 "one tying, on both accents"; then
  bayesctx train-tri data/train lang mono tri
fi
if at_stage 5 "lattices"; then
  bayesctx make-graph lang lm tri tri/graph
  for set in dev test; do
    bayesctx decode "data/$set" tri/graph tri "tri/lattices_$set"
  done
fi
if at_stage 6 "HMM/BN models and their baselines"; then
  side_by_side train_for_tables native mandarin
  side_by_side train_for_figure a b c d
fi
if at_stage 7 "matched and mismatched accents, and models in parallel"; then
  tune_system tri tri/lattices
  rescored_lists=lattices rescore_own_compositions
  side_by_side score_for_tables native mandarin
  side_by_side score_for_figure a b c d
fi
if at_stage 9 "results"; then
  finish
fi
