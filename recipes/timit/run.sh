#!/usr/bin/env bash
# TIMIT (LDC93S1, from https://catalog.ldc.upenn.edu): phone recognition on the standard sets, trained on 48 phones and
# scored on 39. The corpus is the folder that holds TRAIN and TEST.
#
#   recipes/timit/run.sh --corpus /corpora/timit --work exp/timit
#
# As in the paper, TIMIT can also be a small training set for another corpus's words; the table is WORK/words/results.tsv.
#
#   --words-corpus DIR   that corpus; --lexicon and --arpa are then its own
#   --words-name NAME    what it is: wsj (the default), librispeech or custom

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/timit}/../steps/common.sh" || exit
words_corpus="" words_name=wsj
own_options=(words_corpus words_name)
suited_experiments=(paper adapted)
export smaller_hours="0.5 1"
start "$@"

recognise_words() (
  bayesctx prepare-corpus "$words_name" "$(absolute "$words_corpus")" words/data
  cd words || exit
  export BAYESCTX_TIMING=$PWD/timing.tsv
  local own=""
  [[ ! -f data/lm.arpa ]] || own=data/lm.arpa
  arpa=${arpa:-$own} prepare_language --spoken-punctuation
  bayesctx combine-data ../data/words/train timit
  for set in timit data/dev data/test; do bayesctx mfcc --keep-imported "$set"; done
  bayesctx train-mono timit lang mono
  bayesctx train-tri timit lang mono tri
  recognise tri
  mkdir -p sets
  ln -sfn ../timit sets/train && ln -sfn ../data/dev sets/dev && ln -sfn ../data/test sets/test
  tune_system tri tri/nbest
  for composition in C5 C1L3R3; do rescore_system tri tri "$composition" soft sets; done
  finish
)

if at_stage 0 "data directories"; then
  bayesctx prepare-corpus timit "$corpus" data
fi
if at_stage 1 "a lexicon of phones, and their bigram"; then
  bayesctx prepare-lang --lexicon data/lexicon.txt --pause-probability 0.01 lang # TIMIT labels its own silences
  if [[ -n $arpa && -z $words_corpus ]]; then
    bayesctx prepare-lm "$arpa" lm
  else
    bayesctx train-lm --order 2 data/train lm
  fi
fi
paper_stages
if [[ -n $words_corpus ]] && at_stage 9 "TIMIT's models on the words of $words_name"; then
  recognise_words
fi
