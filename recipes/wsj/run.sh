#!/usr/bin/env bash
# The Wall Street Journal corpus, as in the paper: WSJ0 (LDC93S6A or B) and WSJ1 (LDC94S13A or B), from
# https://catalog.ldc.upenn.edu. The corpus is the folder that holds the discs (11-1.1, ...), or wsj0 and wsj1.
# Repeat --corpus if they are in several folders.
#
#   recipes/wsj/run.sh --corpus /corpora/wsj --work exp/wsj --cmd slurm --nj 40
#
#   --train si284|si84   --dev dev93|dev93_5k   --test eval92|eval93|eval92_5k|eval93_5k   (the first is the default)
#
# A _5k test set is tuned on dev93_5k.
# The language model is the discs' own, and the lexicon CMUdict with spoken punctuation, unless you give others.
# States are tied by MDL-SSS: see settings.toml beside this file.

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/wsj}/../steps/common.sh" || exit
train=si284 dev="" test=""
own_options=(train dev test)
takes_several_corpora=yes
suited_experiments=(paper adapted hmmbn polyphones)
export smaller_hours="2 5 14"
neural_experiments=(neural encoder lm)
start "$@"

if at_stage 0 "data directories"; then
  choices=(--train "$train" ${dev:+--dev "$dev"} ${test:+--test "$test"})
  for folder in "${corpora[@]}"; do
    [[ $folder == "$corpus" ]] || choices+=(--also "$folder")
  done
  bayesctx prepare-corpus wsj "$corpus" data "${choices[@]}"
fi
if at_stage 1 "lexicon and language model"; then
  arpa=${arpa:-data/lm.arpa}
  prepare_language --spoken-punctuation
fi
paper_stages # see ../steps/paper.sh
