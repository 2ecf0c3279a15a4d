# shellcheck shell=bash
# The paper's system, from data directories, a lexicon and a language model to the table of results.

paper_stages() {
  if at_stage 2 "features"; then
    extract_features
  fi
  if at_stage 3 "monophones from a flat start"; then
    bayesctx train-mono data/train lang mono
  fi
  if at_stage 4 "the triphone baseline"; then
    bayesctx train-tri data/train lang mono tri
  fi
  if wants_gmm_rows && at_stage 5 "lattices and N-best lists"; then
    side_by_side recognise mono tri
  fi
  if wants_gmm_rows && at_stage 6 "the components of p(X|L3) p(X|R3) / p(X|C1)"; then
    train_composition tri C1L3R3
  fi
  if wants_gmm_rows && at_stage 7 "weights on dev, and rescoring"; then
    tune_system mono mono/nbest
    tune_system tri tri/nbest
    rescore_system tri tri C1L3R3 none,hard,soft
  fi
  if at_stage 8 "further experiments: ${experiments:-none}"; then
    run_experiments
  fi
  if at_stage 9 "results"; then
    finish
  fi
}
