# The lips paper: its stereo comparison, its harder mixture, its 3×3 case and its variants.
defaults:
  - override /dataset: talkers
  - override /metrics: spectrogram

title: Separation guided by lips
given: guides
methods:
  lip-nmcf: {name: lip-nmcf, repeats: 3}
  soft-nmcf:  # the paper keeps the best of these for each mixture
    name: soft-nmcf
    set: {coupling: [0.5, 1.0, 1.5, 2.0, 2.5]}
    groups: [delays, echoes]
  mnmf-mu:
    name: mnmf-mu
    set: {rank: 10, window: 0.0625, iterations: 200, mixing: convolutive}
    groups: [delays, echoes, 3x3]
  mnmf-em:
    name: mnmf-em
    set: {rank: 10, window: 0.0625, iterations: 200, mixing: convolutive}
    groups: [echoes]
  one guide: {name: lip-nmcf, given: first guide, groups: [delays]}
  tied channels: {name: lip-nmcf, set: {tie: true}, groups: [delays]}
  simultaneous: {name: lip-nmcf, set: {simultaneous: true}, groups: [delays]}
  other: {name: lip-nmcf, set: {penalty: [hard, l1, l2]}, groups: [delays]}
  λ: {name: lip-nmcf, set: {coupling: [0.001, 0.01, 0.1, 10.0]}, groups: [delays]}
  κ: {name: lip-nmcf, set: {rank: [2, 5, 20]}, groups: [delays]}
  auto: {name: auto}
  mixture: {name: mixture}
  mixture / sources: {name: mixture, set: {divide: true}}
  ideal-mask: {name: ideal-mask}
