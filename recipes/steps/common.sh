# shellcheck shell=bash
# What every recipe shares: its options, its work folder and its stages. A recipe sources this file, and calls `start "$@"`.
set -euo pipefail

recipes=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
corpus="" work="" lexicon="" arpa="" nj="" cmd=local stage=0 stop_stage=9 experiments="" encoder="" neural_lm=""
compositions=""       # the names given to --compositions, with spaces between them
configs=()
corpora=()            # every --corpus, for a recipe that takes several; `corpus` is the last
own_options=()        # the names of the recipe's further options, each a variable
suited_experiments=() # the groups that --experiments takes
neural_experiments=() # further ones, which need the extra 'neural' and so are not among 'all'
is_tiny=no            # yes if the stages spend more time starting than working, so that they gain by overlapping
needs_corpus=yes takes_several_corpora=no
started_in=$PWD

# shellcheck source=recipes/steps/baseline.sh
. "$recipes/steps/baseline.sh"
# shellcheck source=recipes/steps/rescore.sh
. "$recipes/steps/rescore.sh"
# shellcheck source=recipes/steps/paper.sh
. "$recipes/steps/paper.sh"
# shellcheck source=recipes/steps/finish.sh
. "$recipes/steps/finish.sh"

die() {
  echo "error: $*" >&2
  exit 1
}

usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0" | grep -v '^shellcheck'
  cat <<END

Options of every recipe:
  --corpus DIR        the corpus, which is only read
  --work DIR          where everything is written; a second run redoes only what changed
  --lexicon FILE      pronunciations, instead of the recipe's own
  --arpa FILE         a language model, instead of the recipe's own
  --nj N              jobs at once (default: one for each core)
  --cmd CMD           local, slurm, or a command like 'queue.pl --mem 4G'
  --stage N           start at stage N: 0 data, 1 lexicon and language model, 2 features, 3 monophones,
  --stop-stage N      end after stage N: 4 triphones, 5 decoding, 6 components, 7 rescoring, 8 experiments, 9 results
  --config FILE       settings that override conf/; may be repeated
  --compositions LIST further compositions to rescore with, with commas: from conf/compositions.toml or a --config file
  --experiments LIST  further comparisons, with commas: all ${suited_experiments[*]:-}
END
  ((${#neural_experiments[@]} == 0)) || cat <<END
                      and, with the extra 'neural', which 'all' leaves out: ${neural_experiments[*]}
  --encoder NAME      for the group encoder: a model on the Hugging Face hub, or a folder (default: openai/whisper-base)
  --neural-lm NAME    for the group lm: a causal language model, likewise (default: openai-community/gpt2)
END
}

# A path as the user meant it, also after the recipe has entered its work folder.
absolute() {
  case $1 in /*) echo "$1" ;; *) echo "$started_in/$1" ;; esac
}

parse_options() {
  local name value
  while (($#)); do
    case $1 in
      -h | --help) usage && exit ;;
      --*=*) name=${1%%=*} value=${1#*=} && shift ;;
      --*) (($# > 1)) || die "$1 needs a value. See --help."
        name=$1 value=$2 && shift 2 ;;
      *) die "'$1' is not an option. See --help." ;;
    esac
    case $name in
      --lexicon | --arpa | --config) [[ -f $value ]] || die "$name: there is no file '$value'." ;;
      --nj | --stage | --stop-stage) [[ $value =~ ^(0|[1-9][0-9]*)$ ]] || die "$name takes a number, not '$value'." ;;
    esac
    name=${name#--} && name=${name//-/_}
    case $name in
      config) configs+=("$(absolute "$value")") ;;
      corpus) corpus=$(absolute "$value") && corpora+=("$corpus") ;;
      compositions) [[ $value =~ ^[^][*?[:space:]]+$ ]] || die "--compositions takes names with commas, not '$value'."
        compositions+=" ${value//,/ }" ;;
      work | lexicon | arpa) printf -v "$name" %s "$(absolute "$value")" ;;
      encoder | neural_lm) [[ ! -d $value ]] || value=$(absolute "$value")
        printf -v "$name" %s "$value" ;;
      nj | cmd | stage | stop_stage | experiments) printf -v "$name" %s "$value" ;;
      tier) [[ " ${own_options[*]:-} " == *" tier "* ]] || die "--tier is not an option. See --help."
        tier+=${tier:+,}$value ;;
      *) [[ " ${own_options[*]:-} " == *" $name "* ]] || die "--${name//_/-} is not an option. See --help."
        printf -v "$name" %s "$value" ;;
    esac
  done
}

find_bayesctx() {
  if [[ -n ${BAYESCTX_PYTHON:-} ]]; then
    program=("$BAYESCTX_PYTHON" -P -m bayesctx)
  elif [[ -x $recipes/../.venv/bin/bayesctx ]]; then
    program=("$recipes/../.venv/bin/bayesctx")
  elif [[ -x $recipes/../../../../../bin/bayesctx ]]; then # installed, under lib/python3.*/site-packages
    program=("$recipes/../../../../../bin/bayesctx")
  else
    program=("$(type -P bayesctx)") || die "bayesctx is not installed. Run 'make venv' or 'pip install .' in its folder."
    program=("$(absolute "${program[0]}")")
  fi
}

# Reads the options and enters the work folder; every later path is relative to it.
start() {
  local folder group settings composition
  parse_options "$@"
  find_bayesctx
  experiments=" ${experiments//,/ } " && read -r experiments <<<"${experiments/ all / ${suited_experiments[*]:-} }"
  for group in ${experiments//,/ }; do
    [[ " ${suited_experiments[*]:-} ${neural_experiments[*]:-} " == *" $group "* ]] ||
      die "this recipe has no experiments named '$group'. Choose from: all ${suited_experiments[*]:-}${neural_experiments[*]:+ ${neural_experiments[*]}}"
  done
  [[ -z $encoder ]] || runs_experiment encoder || die "--encoder needs --experiments encoder."
  [[ -z $neural_lm ]] || runs_experiment lm || die "--neural-lm needs --experiments lm."
  if runs_experiment lm; then # It goes last, since it builds on the other groups' rows.
    experiments=" $experiments " && read -r experiments <<<"${experiments// lm / }lm"
  fi
  if [[ -z $corpus && $needs_corpus == yes ]]; then
    die "give the corpus's folder with --corpus."$'\n\n'"$(usage)"
  fi
  [[ -n $work ]] || die "give a folder to work in with --work. See --help."
  ((${#corpora[@]} < 2)) || [[ $takes_several_corpora == yes ]] || echo "warning: only the last --corpus is used." >&2
  for folder in ${corpora[@]+"${corpora[@]}"} ${corpus:+"$corpus"}; do
    [[ ${work%/}/ != "${folder%/}"/* ]] || die "--work lies inside --corpus, which is only read. Choose another."
  done
  settings=$(absolute "${recipe_folder:-$(dirname "$0")}")/settings.toml
  [[ -f $settings ]] || settings=""
  for group in ${BAYESCTX_CONFIG:+"$BAYESCTX_CONFIG"} ${configs[@]+"${configs[@]}"}; do
    settings+=${settings:+:}$group
  done
  export BAYESCTX_CONFIG=$settings BAYESCTX_CMD=$cmd BAYESCTX_TIMING=$work/timing.tsv
  [[ -z $nj ]] || export BAYESCTX_NJ=$nj
  # Say now what is missing, not after the GMM stages.
  for composition in $compositions; do "${program[@]}" list-components "$composition" >/dev/null || exit; done
  if runs_experiment neural || runs_experiment encoder || runs_experiment lm; then
    "${program[@]}" check-neural --device cpu || exit
  fi
  mkdir -p "$work" && cd "$work" || exit
}

# Shows a call, so that it can be copied, and makes it.
bayesctx() {
  local shown
  printf -v shown ' %q' "$@"
  echo "+ bayesctx${shown//\\,/,}" >&2
  "${program[@]}" "$@"
}

# at_stage N TITLE: true, with a heading, if stage N is to be run.
at_stage() {
  ((stage <= $1 && $1 <= stop_stage)) && printf '\n== Stage %s: %s\n' "$1" "$2" >&2
}

# with_settings FILE FUNCTION ARGUMENT...: a step with further settings on top.
with_settings() {
  BAYESCTX_CONFIG=${BAYESCTX_CONFIG:+$BAYESCTX_CONFIG:}$1 "${@:2}"
}

# add_defaults FILE: settings for all later steps, over conf/ but beneath the user's. For one call, use --defaults FILE.
add_defaults() {
  export BAYESCTX_DEFAULTS=${BAYESCTX_DEFAULTS:+$BAYESCTX_DEFAULTS:}$1
}

# has_frames COUNT DATA: true if DATA has at least so many.
has_frames() {
  local frames
  frames=$(bayesctx describe-data frames "$2") || exit
  ((frames >= $1))
}

# side_by_side FUNCTION ITEM...: FUNCTION ITEM for each; all at once on a cluster, in turn on this machine's cores.
# A tiny corpus cannot keep those cores busy, so there the calls overlap too.
side_by_side() {
  local call=$1 item pid pids=() failed=0
  shift
  if [[ $cmd == local && ($is_tiny == no || $nj == 1) ]]; then
    for item; do "$call" "$item"; done
    return
  fi
  set -m # a process group each, so that an interrupt can reach the whole of it
  for item; do
    "$call" "$item" </dev/null &
    pids+=("$!")
  done
  set +m
  trap 'for pid in "${pids[@]}"; do kill -TERM -- "-$pid" 2>/dev/null || :; done; wait; exit 130' INT TERM HUP
  for pid in "${pids[@]}"; do wait "$pid" || failed=1; done
  trap - INT TERM HUP
  return "$failed"
}

# runs_experiment NAME: true if --experiments has that group.
runs_experiment() {
  [[ " ${experiments//,/ } " == *" $1 "* ]]
}

# False if the encoder is all that was asked for, or it and lm: it needs the triphones' alignments, but no GMM's recognition.
wants_gmm_rows() {
  [[ ${experiments% lm} != encoder ]]
}

# Each group is the function experiment_NAME of experiments/NAME.sh.
run_experiments() {
  local group
  for group in ${experiments//,/ }; do
    # shellcheck source=/dev/null
    declare -F "experiment_$group" >/dev/null || . "$recipes/experiments/$group.sh"
    "experiment_$group"
  done
}
