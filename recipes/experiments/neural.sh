# shellcheck shell=bash disable=SC2154
# A time-delay network, trained from scratch on speaker-adapted features, with wide context from its own heads.

# shellcheck source=recipes/experiments/adapted.sh
declare -F train_sat_model >/dev/null || . "$recipes/experiments/adapted.sh"
# shellcheck source=recipes/experiments/network.sh
. "$recipes/experiments/network.sh"

experiment_neural() {
  train_lda_model
  train_sat_model
  grow_network_tree sat/data/train sat tdnn/tree
  bayesctx train-network --compositions C1Lfar4Rfar4 sat/data/train sat tdnn/tree tdnn/cross_entropy
  train_sequences sat/data/train sat tdnn
  bayesctx train-heads "${network_settings[@]}" "C1L3R3,control,C1Lfar4Rfar4${compositions// /,}" sat/data/train sat tdnn tdnn/components
  [[ -L tdnn/components/gmm ]] || ln -s ../../sat tdnn/components/gmm
  recognise_neural tdnn sat/data lda/lang
  rescore_network tdnn control C1L3R3 C1Lfar4Rfar4 control-gmm C1L3R3-gmm
}
