#!/usr/bin/env bash
# LibriSpeech, from https://www.openslr.org/12: the folder that holds SPEAKERS.TXT and the sets.
#
#   recipes/librispeech/run.sh --corpus LibriSpeech --work exp/librispeech --arpa 3-gram.pruned.3e-7.arpa.gz
#
#   --train NAME, --dev NAME, --test NAME   folders under the corpus, with commas (default: train, dev and test, or
#                                           else train-clean-100, dev-clean and test-clean)
#   --split 14-hour                         instead, the sets that docs/results.md measures on
#   --train-hours H                         train every model on only so much of the training set
#
# The lexicon is CMUdict, and the language model is estimated from the training transcripts, unless you give others.

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/librispeech}/../steps/common.sh" || exit
train="" dev="" test="" split="" train_hours=""
own_options=(train dev test split train_hours)
suited_experiments=(paper adapted hmmbn polyphones isolated)
neural_experiments=(neural encoder lm)
start "$@"

if at_stage 0 "data directories"; then
  sets=(${train:+--train "$train"} ${dev:+--dev "$dev"} ${test:+--test "$test"} ${split:+--split "$split"})
  if [[ -z $train_hours ]]; then
    bayesctx prepare-corpus librispeech "$corpus" data ${sets[@]+"${sets[@]}"}
  else
    bayesctx prepare-corpus librispeech "$corpus" whole ${sets[@]+"${sets[@]}"}
    bayesctx subset-data --hours "$train_hours" whole/train data/train
    for set in dev test; do bayesctx subset-data --every 1 "whole/$set" "data/$set"; done
    if [[ -f whole/scoring.json ]]; then cp whole/scoring.json data; else rm -f data/scoring.json; fi
  fi
fi
if at_stage 1 "lexicon and language model"; then
  prepare_language
fi
paper_stages
