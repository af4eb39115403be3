# Every key of the configuration, with its meaning and its value before any preset changes it.
# These are the defaults of the stages in Python too, and the manual's reference is made from them.

# The data set: a `_target_` that yields recordings, and its arguments. `subjects` keeps only the
# subjects that it lists, and `test_subjects` names those of the published split.
data: {}

features:
  # The set of features: inertial, multiscale, basic, per_channel or raw.
  bank: inertial
  # The length of a window in seconds. With null, the labelled bouts of the training subjects decide.
  window_s: 2.56
  # The share of a window that the next one repeats. With null, the labelled bouts decide.
  overlap: 0.5
  # The rate to which signals are resampled. With null, the first recording decides.
  rate_hz: null
  # The number of augmented copies of each training recording, each rotated and time-warped.
  copies: 0
  # The standard deviation of a copy's rotation about each axis, in degrees.
  turn_deg: 20.0
  # The standard deviation of the logarithm of a copy's time warp.
  pace: 0.12
  # The share of the copies whose axes are also flipped at random.
  mirror: 0.0
  # Whether a window answers for its middle hop alone, with the rest as context.
  centred: false
  # Whether a sensor that is named after its place, such as thigh_acc, may stand in for acc.
  any_place: false

model:
  # The emission's `_target_` and options. It is built with the numbers of states and features.
  emission: {}
  # The `_target_` and options of the transitions, which are built with the number of states of each
  # activity. The default is `harhmm.transitions.ActivityGraph`.
  transitions: {}
  # The factor on the log emissions in decoding. Overlapping windows call for less than 1.
  emission_scale: 1.0
  # The most states of each activity; or the exact numbers, as a list or as `{walk:3,run:2}`.
  states: 1
  # Under an upper limit on the states, an activity gets one for every so many training windows.
  windows_per_state: 150
  # In that count, windows at a hop below so many seconds weigh proportionally less.
  reference_hop_s: null
  # How the states of one activity are joined: ergodic or left_to_right.
  topology: ergodic
  # A fixed probability of leaving an activity at each step. With null, it is learned.
  switch_probability: null
  # Whether to learn which activity follows which. Otherwise all others are equally likely.
  bigram: false
  # Whether windows are joined in time at all. With false, each is classified by itself.
  chain: true
  # The shape of a negative-binomial length for each activity's bouts, or 0 for geometric lengths.
  durations: 0
  # How activities are chosen: posterior (the likeliest at each step), viterbi or revise.
  decoder: posterior
  # Where a segment ends: at the midpoint between two windows, or at the crossing of their posteriors.
  boundaries: midpoint
  projection:
    # How the features are reduced: lda, pca, relieff or none.
    method: lda
    # Whether skewed features pass a logarithm-like curve before they are standardised.
    warp: true
    # How far LDA shrinks its within-state covariance toward the identity, from 0 to 1.
    shrinkage: 0.05
    # The number of dimensions to keep. With null, the method decides.
    components: null
  em:
    # The iterations of Baum-Welch. With 0 the stage is left out.
    epochs: 3
    # Whether only the paths that agree with the labels count.
    use_labels: true
    # The weight of unlabelled windows in the emission's update. Without `use_labels`, 0 stands for 1.
    unlabelled_weight: 0.0
  mmie:
    # The most epochs of MMIE training of the emission. With 0 the stage is left out.
    epochs: 0
    # The stage stops so many epochs after its best one on the validation subjects.
    patience: 4
    # The optimizer's learning rate, unless `model.optimizer.lr` is given.
    learning_rate: 0.01
    # The factor on the log emissions within the loss.
    emission_scale: 0.1
    # The margin of boosted MMIE, which is added to each wrong state's score in the denominator.
    boost: 0.5
    # The standard deviation of Gaussian noise on the projected features in training.
    noise: 0.0
    # The weight, per labelled window, of half the squared distance from the parameters before MMIE.
    pull: 0.001
    # What trains: any of means, covariances, emission, projection and transitions.
    parameters: [means]
    # Whether validation also tries MMIE of the whole emission, at a scale that it chooses. This
    # holds without LDA, while `parameters` is [means].
    search: false
  network:
    # The hidden units of a perceptron whose scores join the emission's. With 0 there is none.
    hidden: 0
    # The factor on the network's log scores.
    weight: 1.4
    # The probability that a hidden unit is dropped in training.
    dropout: 0.3
    # With 0, training draws activities as often as they occur; with 1, all equally often.
    balance: 0.5
    # The epochs of its training by MMIE, on random pieces.
    epochs: 7
    # The most steps of all those epochs together. With null 1,250, or one pass over a larger corpus.
    most_steps: null
    # The peak of their one-cycle learning rate.
    learning_rate: 0.003
    # The most windows that this training holds at a time. Of more, it takes fresh samples in turn.
    sample_windows: 150000
    # The windows in a piece.
    piece_windows: 8
    # What MMIE adds to the score of each wrong activity in that training.
    boost: 2.0
    # The share of the loss that is each window's cross-entropy. With 1 there is no MMIE.
    cross_entropy: 0.5
    # Each piece is moved by this multiple of a difference between wearers; 0 leaves it as it is.
    wearer_shift: 0.7
    # The most epochs in which MMIE then fine-tunes the network on the sum of all scores.
    mmie_epochs: 3
    # The learning rate of those epochs.
    mmie_learning_rate: 0.0002
    # Their boost, as a multiple of the network's weight.
    mmie_boost: 1.0
  # A network that reads the raw samples: its `_target_` and options, or the file of a model whose
  # encoder is the start. With null there is none.
  encoder: null
  encoder_training:
    # The factor on the log scores of the linear head that follows the encoder.
    weight: 1.0
    # How often training validates and writes a checkpoint.
    epochs: 4
    # The steps of all epochs together.
    steps: 800
    # The peak of their one-cycle learning rate.
    learning_rate: 0.005
    # The crops in a batch.
    crops: 24
    # The seconds in a crop.
    crop_s: 7.0
    # With 0, training draws activities as often as they occur; with 1, all equally often.
    balance: 0.5
    # What MMIE adds to the score of each wrong activity.
    boost: 2.0
    # The share of the loss that is each window's cross-entropy. With 1 there is no MMIE.
    cross_entropy: 0.1
    # The standard deviation of a crop's rotation about each axis, in degrees.
    turn_deg: 20.0
    # The standard deviation of the logarithm of a crop's time warp.
    pace: 0.12
  # A list of stages, in place of those that `em`, `mmie` and `network` describe.
  stages: null
  # The `_target_` and options of the loss, for each gradient stage without its own.
  objective: {}
  # The `_target_` and options of the optimizer, for each gradient stage without its own.
  optimizer: {}
  # The same for the learning-rate scheduler. It also takes Lightning's `interval`, `frequency`
  # and `monitor`.
  scheduler: {}
  # Whether the validation subjects adjust the members' weights and the switching probability.
  tune: false
  # Factors on the odds of activities in each window, as `{freeze:3}`; or balanced, by their rarity.
  class_weights: null
  # The percentage of one activity's validation windows to find, as `{freeze:80}`. Training then
  # chooses the least class weight that does so.
  sensitivity: null
  # Fit to so many windows, and learn all others one at a time by the recursive updates.
  recursive_after: null
  # The centres of the test for unknown activities: kmeans, or the emission's own.
  unknown_centres: kmeans
  # The radius of that test, in standard deviations beyond the mean distance of training windows.
  unknown_deviations: 1.5
  # The share of training subjects that the first pass holds out. With fewer than three subjects it
  # is a share of time.
  validation: 0.2
  # The training subjects to hold out in place of that share, as `[2,5]`. With null, the seed draws
  # them, so that they cover as many activities as they can.
  validation_subjects: null
  # Whether a second pass trains on the validation subjects too.
  refit: true
  # The most windows from which the projection and the first emission are fitted.
  sample_windows: 20000
  # Training cuts recordings into pieces of at most so many windows.
  piece_windows: 512
  # The mean number of windows in a batch.
  batch_windows: 2048
  # Whether each of several processes gets a batch of that size. Otherwise they split one.
  grow_batches: false

protocol:
  # How test data is chosen: holdout, kfold, loso, pooled, within or all.
  name: holdout
  # For holdout, the test subjects. With null, the published ones, or else every third subject.
  test_subjects: null
  # For kfold, the number of folds.
  folds: 6
  # For pooled and within, the share of windows that is tested.
  test_fraction: 0.3

adapt:
  # How to adapt to each test subject: none, map, unsupervised, online, community or self_training.
  method: none
  # The share of a subject's data to adapt on. With null, half for methods with labels, and else all.
  fraction: null
  # Lists of values for `fraction`, `prior_weight`, `decay` or `min_confidence`, to repeat the test with.
  curves: {}
  # The number of windows that the subject-independent model counts for in each state. It also
  # sets how firmly the scores of a network stay as they are.
  prior_weight: 15.0
  # The same for a shift that all states share. With null there is no such shift.
  shift_weight: null
  # For MAP: closed_form, or gradient to fine-tune through Lightning.
  solver: closed_form
  # The loss of that fine-tuning: likelihood, mmie, or auto for the one that trained the model.
  objective: auto
  # What MAP adapts: any of means, covariances, emission, projection, transitions, network, encoder
  # and the names of other members. [auto] is the means, and with labels all other members too.
  parameters: [auto]
  # Its number of epochs.
  epochs: 40
  # Its learning rate. With null, 0.05 for the means, and otherwise at most that of MMIE.
  learning_rate: null
  # Without labels, only windows whose decoded activity is at least this likely are learned from.
  min_confidence: 0.9
  # How often unsupervised adaptation decodes anew.
  rounds: 3
  # For online adaptation, the prior weight of the covariances. With null, that of the means.
  covariance_weight: null
  # How much of its past a Gaussian forgets for each window that it learns online.
  forgetting: 0.0
  # What shares a window among the states online: filtered posteriors, or independent ones.
  responsibilities: filtered
  # For n labelled windows of the wearer, the community weighs (1 - decay) to the power of n.
  decay: 0.5
  # The lower limit of that weight.
  least_weight: 0.01
  # The most clusters into which an activity's community windows are split.
  max_clusters: 5
  # Whether the model gives up the activities of which the wearer has no labelled window.
  drop_missing: false

# Any arguments of `lightning.Trainer`. They hold for each stage.
trainer: {}
# Lightning callbacks by name, each with a `_target_` and options. A null entry is left out.
callbacks: {}
# A preset's name (csv, tensorboard, mlflow, wandb or none), a list of them, or loggers by name.
logger: csv
# Whether features are cached on disk. With false they stay in memory.
cache: true
# An activity to detect. The results then give its sensitivity, specificity and false alarms.
target: null
# A published experiment to run in place of training and testing: w_trans or unknown_activities.
study: null
# The run's folder.
out: ""
# The seed of all random choices. The same seed and number of threads give the same model.
seed: 0
