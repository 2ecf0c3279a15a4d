# shellcheck shell=bash
# The steps of the accents recipe. A group of speakers has its models in models/GROUP, all with the states of tri.

sizes=(5 10 15 20) # Gaussians a state in table 2
mismatched_size=15 # in table 3
parallel_size=5    # in figure 4; it must be the first of the sizes

# unseen_sentences DATA: the training transcripts, less those that dev or test repeat, as speechocean762's do.
unseen_sentences() {
  bayesctx unseen-sentences "$1/train" "$1/dev" "$1/test"
}

# train_for_tables ACCENT: the baseline and BN-a at each size.
train_for_tables() {
  local data=data/$1/train models=models/$1 size
  for size in "${sizes[@]}"; do
    bayesctx train-mixtures --gaussians "$size" "$data" tri tri "$models/tri-$size"
  done
  bayesctx train-bn "$data" tri "$models/tri-$parallel_size" "$models/bn-a"
  for size in "${sizes[@]}"; do
    bayesctx cluster-bn --like "$models/tri-$size" "$models/bn-a" "$models/bn-a-$size"
  done
}

# describe_network LETTER: sets the variables of BN-LETTER, and the groups of speakers that get a model each.
describe_network() {
  case $1 in
    a) variables=() groups=(native-f native-m mandarin-f mandarin-m) ;;
    b) variables=(--variable gender) groups=(native mandarin) ;;
    c) variables=(--variable accent) groups=(f m) ;;
    d) variables=(--variable accent --variable gender) groups=(all) ;;
  esac
}

# train_for_figure LETTER: BN-LETTER and a baseline of its size, for each of its groups.
train_for_figure() {
  local variables groups group data baseline network
  describe_network "$1"
  for group in "${groups[@]}"; do
    data=data/$group/train baseline=models/$group/tri-$parallel_size network=models/$group/bn-$1
    case $group in
      all) data=data/train ;;
      f | m) bayesctx subset-data --speakers-with "gender=$group" data/train "$data" ;;
      *-*) bayesctx subset-data --speakers-with "gender=${group#*-}" "data/${group%-*}/train" "$data" ;;
    esac
    bayesctx train-mixtures --gaussians "$parallel_size" "$data" tri tri "$baseline"
    bayesctx train-bn ${variables[@]+"${variables[@]}"} "$data" tri "$baseline" "$network"
    bayesctx cluster-bn --like "$baseline" "$network" "$network-$parallel_size"
  done
}

# score_for_tables ACCENT: that accent's models on its own speech, and at one size on the other's.
score_for_tables() {
  local model size other=native
  [[ $1 == native ]] && other=mandarin
  for model in tri bn-a; do
    for size in "${sizes[@]}"; do
      score_on_accent "$model" "$1" "$size" "$1"
    done
    score_on_accent "$model" "$1" "$mismatched_size" "$other"
  done
}

# score_on_accent MODEL TRAINED SIZE TESTED: a row such as bn-a.train-native.mix05.test-mandarin.
score_on_accent() {
  local model=models/$2/$1-$3 name set
  printf -v name %s.train-%s.mix%02d.test-%s "$@"
  for set in dev test; do
    bayesctx rescore-acoustics "data/$4/$set" "tri/lattices_$set" "$model" "$model/$4_$set"
    mkdir -p "systems/$name/$set"
    cp "data/$4/$set/text" "systems/$name/$set/ref.txt"
  done
  tune_system "$name" "$model/$4" "data/$4"
}

# score_for_figure LETTER: the rows bn-LETTER and bn-LETTER.baseline, on both accents.
score_for_figure() {
  local variables groups
  describe_network "$1"
  score_in_parallel "bn-$1" "bn-$1-$parallel_size" "${groups[@]}"
  score_in_parallel "bn-$1.baseline" "tri-$parallel_size" "${groups[@]}"
}

# score_in_parallel NAME MODEL GROUP...: each group's MODEL scores every utterance, and the best score wins.
score_in_parallel() {
  local name=$1 model=$2 set group scored
  shift 2
  for set in dev test; do
    scored=()
    for group; do
      bayesctx rescore-acoustics "data/$set" "tri/lattices_$set" "models/$group/$model" "models/$group/$model/lattices_$set"
      scored+=("models/$group/$model/lattices_$set")
    done
    bayesctx choose-lattices "${scored[@]}" "parallel/$name/lattices_$set"
  done
  tune_system "$name" "parallel/$name/lattices"
}
