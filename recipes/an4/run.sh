#!/usr/bin/env bash
# CMU's AN4: letters, digits and commands, from https://github.com/cmusphinx/an4. The corpus is the folder that holds
# etc and wav. Dev is held-out training speakers.
#
#   recipes/an4/run.sh --corpus an4 --work exp/an4

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/an4}/../steps/common.sh" || exit
suited_experiments=(paper adapted hmmbn polyphones isolated)
export smaller_hours="0.1 0.25"
start "$@"

if at_stage 0 "data directories"; then
  bayesctx prepare-corpus an4 "$corpus" data
fi
if at_stage 1 "lexicon and language model"; then
  lexicon=${lexicon:-data/lexicon.txt} arpa=${arpa:-data/lm.arpa}
  prepare_language
fi
paper_stages
