# The tensor paper: underdetermined separation by PARAFAC, NMF and EM.
# Its settings are the methods' defaults. It prints its scores only as charts.
defaults:
  - override /dataset: sisec
  - override /metrics: images

title: Underdetermined separation on SiSEC
methods:
  tensor-em: {name: tensor-em, set: {divergence: [is, kl, eu]}}
  mnmf-em random: {name: mnmf-em, repeats: 3}  # the paper averages 100 starts
  mnmf-mu random: {name: mnmf-mu, repeats: 3}
  mnmf-em informed: {name: mnmf-em, set: {start: informed}}
  mnmf-mu informed: {name: mnmf-mu, set: {start: informed}}
  lp-norm: {name: lp-norm}
  binary-mask: {name: binary-mask}
  full-rank: {name: full-rank}
  full-rank-nmf: {name: full-rank-nmf}
  fastmnmf: {name: fastmnmf}
  auto: {name: auto, repeats: 3}
  mixture: {name: mixture}
  mixture / sources: {name: mixture, set: {divide: true}}
  ideal-mask: {name: ideal-mask}
