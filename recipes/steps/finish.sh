# shellcheck shell=bash
# The results, the finished system and the report.

# Each folder systems/NAME, with dev/hyp.txt and test/hyp.txt, is a row of results.tsv. It is scored against data/SET,
# or against its own SET/ref.txt if it covers other utterances.
finish() {
  local table features
  table=$(bayesctx results .)
  features=$(bayesctx describe-data features data/dev)
  if [[ $features == external ]]; then
    echo "warning: no finished system is made, since only another tool can compute these features from audio." >&2
  else
    bayesctx make-system . final
  fi
  bayesctx report .
  printf '%s\n' "$table"
}
