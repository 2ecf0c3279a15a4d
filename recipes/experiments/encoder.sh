# shellcheck shell=bash disable=SC2154
# A small network over a frozen pretrained encoder, with wide context from its own heads.

# shellcheck source=recipes/experiments/network.sh
. "$recipes/experiments/network.sh"

experiment_encoder() {
  local set rate features=encoder/features
  rate=$(bayesctx common-rate data/train data/dev data/test)
  for set in train dev test; do
    bayesctx encode-audio ${encoder:+--encoder "$encoder"} --rate "$rate" "data/$set" "$features/$set"
  done
  # The triphones' alignments are poor beside what the encoder can hear, so a first network aligns the speech again.
  bayesctx train-network --defaults "$recipes/experiments/first_network.toml" "$features/train" tri tri encoder/first
  bayesctx network-features "$features/train" encoder/first encoder/first/data/train
  bayesctx force-align encoder/first/data/train lang encoder/first encoder/alignments
  bayesctx train-pronunciations data/train lang encoder/alignments encoder/lang
  grow_network_tree data/train encoder/alignments encoder/tree
  bayesctx train-network --from encoder/first "$features/train" encoder/alignments encoder/tree encoder/cross_entropy
  train_sequences "$features/train" encoder/alignments encoder
  bayesctx train-heads "${network_settings[@]}" "C1L3R3,control${compositions// /,}" \
    "$features/train" encoder/alignments encoder encoder/components
  recognise_neural encoder "$features" encoder/lang
  rescore_network encoder control C1L3R3
}
