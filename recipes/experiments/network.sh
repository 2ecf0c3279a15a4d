# shellcheck shell=bash disable=SC2154
# What the groups neural and encoder share. A network's folder is laid out as a GMM's is, with data/SET for its hidden frames.

# Options for the steps below. They are defaults, so the user's --config wins.
network_settings=(--defaults "$recipes/experiments/network.toml")

# grow_network_tree DATA ALIGNMENTS OUT: tied states for a network, which needs fewer than a GMM does.
grow_network_tree() {
  bayesctx train-component "${network_settings[@]}" --tying tree C3 "$1" "$2" "$3"
}

# train_sequences DATA ALIGNMENTS NETWORK: NETWORK, from NETWORK/cross_entropy by lattice-free MMI.
train_sequences() {
  bayesctx train-network --defaults "$recipes/experiments/sequence.toml" --from "$3/cross_entropy" "$1" "$2" "$3/tree" "$3"
}

# recognise_neural NETWORK DATA LANG: the row NETWORK, from the features in DATA/dev and DATA/test.
recognise_neural() {
  local network=$1 set search=("${network_settings[@]}")
  bayesctx make-graph "$3" lm "$network" "$network/graph"
  for set in dev test; do
    bayesctx network-features "$2/$set" "$network" "$network/data/$set"
  done
  if [[ ${pilot_search:-no} == yes ]]; then
    choose_search_weight_for "$network" "$network/data/dev" "$network/pilot" "${search[@]}"
    bayesctx search-settings "$network/pilot"
    search+=(--defaults "$network/pilot/search.toml")
  fi
  for set in dev test; do
    bayesctx decode "${search[@]}" "$network/data/$set" "$network/graph" "$network" "$network/lattices_$set"
  done
  on_lattices tune_system "$network" "$network/lattices" "$network/data"
}

# rescore_network NETWORK COMPOSITION...: the row NETWORK+COMPOSITION.loglinear for each, and for those of --compositions.
rescore_network() {
  local network=$1 composition
  for composition in "${@:2}" $compositions; do
    BAYESCTX_DEFAULTS=${BAYESCTX_DEFAULTS:+$BAYESCTX_DEFAULTS:}$recipes/experiments/network.toml \
      on_lattices score_and_decide "$network" "$network" "$composition" loglinear "$network/data"
  done
}
