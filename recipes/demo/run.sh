#!/usr/bin/env bash
# The whole pipeline in a few minutes, on Asterisk's English telephone prompts (Allison Smith, CC BY-SA 3.0).
#
#   recipes/demo/run.sh --work exp/demo
#
# The prompts are downloaded into WORK/download, or into --corpus if you give one.

recipe_folder=$(dirname "$0")
if [[ ! -f $recipe_folder/../steps/common.sh ]]; then # sbatch runs a copy of this file, but Slurm knows the original
  recipe_folder=$(scontrol show job "${SLURM_JOB_ID:-}" 2>/dev/null | sed -n '/^ *Command=/{s///;s|/run\.sh.*||p;}')
fi
# shellcheck source=recipes/steps/common.sh
. "${recipe_folder:=${SLURM_SUBMIT_DIR:-.}/recipes/demo}/../steps/common.sh" || exit
needs_corpus=no is_tiny=yes
suited_experiments=(paper adapted polyphones)
export smaller_hours="0.05 0.1"
start "$@"

# A first run compiles the inner loops. Those of the later stages can be done on another core while the models train.
if [[ $cmd == local && $nj != 1 ]] && ((stage == 0 && stop_stage >= 3)); then
  "${program[@]}" compile-search &
fi

if at_stage 0 "data directories"; then
  bayesctx prepare-corpus demo "${corpus:-download}" data
fi
if at_stage 1 "lexicon and language model"; then
  prepare_language
fi
paper_stages
if at_stage 9 "what so small a test can show"; then
  bayesctx compare data/test systems/tri/test/hyp.txt systems/tri+C1L3R3.soft/test/hyp.txt >&2
  cat >&2 <<END

The brackets are 95% intervals. A few hundred words show that each stage works, but cannot rank systems that lie a few
points apart, and rescoring may well lose here. It gains about one point, which takes some 10,000 words to see.
END
fi
