# shellcheck shell=bash disable=SC2154
# --from SYSTEM: the first alignments come from a finished system, in place of a flat start.

from="" first_alignments=mono

# After `start`: checks the option, and makes it a path that holds in the work folder.
check_from() {
  [[ -n $from ]] || return 0
  # shellcheck disable=SC2034
  first_alignments=start/alignments
  if [[ $from != en-us || -d $(absolute "$from") ]]; then
    from=$(absolute "$from")
    [[ -f $from/system.json ]] || die "--from: '$from' is not a finished system. Give en-us, a recipe's WORK/final, or the output of import-system."
    [[ ! $from -ef final ]] || die "--from is this work folder's own system, which the run would replace. Choose another --work."
  fi
}

# prepare_guessed_lang [prepare-lang options]: lang, from --lexicon or else from the system's own, which for en-us is CMUdict.
# shellcheck disable=SC2120
prepare_guessed_lang() {
  local own=$lexicon
  [[ -n $own || $from == en-us ]] || own=$from/lang/lexicon.txt
  bayesctx prepare-lang "$@" ${own:+--lexicon "$own"} --guess-for data/train lang
}

# monophones_from_system [align options]: mono, and in start/alignments the system's phones, with mono's states inside them.
# shellcheck disable=SC2120
monophones_from_system() {
  bayesctx align "$@" "$from" data/train start/aligned
  bayesctx import-alignments --words start/aligned/words.ctm data/train lang start/aligned/phones.ctm start/phones
  bayesctx train-component C1 data/train start/phones mono
  bayesctx import-alignments --model mono --words start/aligned/words.ctm data/train lang start/aligned/phones.ctm start/alignments
}
