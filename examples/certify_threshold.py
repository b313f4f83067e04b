"""Set a threshold that misses at most 5% of malignant tumours, with 90% confidence."""

import numpy as np
from sklearn.linear_model import LogisticRegression

import lal_jax as lal
from _datasets import load
from _report import options, panels, save

arguments = options(__doc__)
TARGET, ALPHA = 0.05, 0.1
cases = np.random.default_rng(0).permutation(load("breast_cancer_wisconsin").dropna().to_numpy(float))
x, malignant = cases[:, :-1], cases[:, -1] == 4
training, held_out, new = slice(150), slice(150, 550), slice(550, None)
suspicion = LogisticRegression().fit(x[training], malignant[training]).predict_proba(x)[:, 1]

# The rate of false negatives is a mean over malignant cases alone. The safest threshold is tested first.
thresholds = np.linspace(0.01, 0.99, 99)
missed = suspicion[held_out][malignant[held_out]] < thresholds[:, None]
certificate = lal.risk.certify(missed, TARGET, ALPHA, procedure="fixed_sequence")
threshold = thresholds[np.asarray(certificate.certified)].max()
flagged = suspicion[new] >= threshold
print(f"From {missed.shape[1]} malignant cases, the highest certified threshold is {threshold:.2f}.")
print(
    f"On new cases it misses {np.sum(~flagged & malignant[new])} of {malignant[new].sum()} malignant tumours,"
)
print(f"and flags {np.sum(flagged & ~malignant[new])} of {np.sum(~malignant[new])} benign ones.")

ax = lal.plot.risk(thresholds, missed, TARGET, ALPHA, certificate=certificate, ax=panels())
ax.set(xlabel="least probability that is flagged", ylabel="share of malignant tumours missed", ylim=(0, 0.25))
save(arguments)
