"""The built-in methods, by subject. Importing the package registers them all."""

import importlib
import pkgutil

from simstudy.core.catalogue import REGISTERED

# A study that picks methods by a glob has its rows in the catalogue's order, and users' scripts
# count on it. So these keep their places wherever they are written, and any others follow them.
_RELEASED_ORDER = """
he dl sj mp ml reml +wald +kh +kh-adhoc q-profile gen gen-adj gen-l gen-r gen-l-adj gen-r-adj
bayes-normal bayes-hierarchical common-ml gd-sinha gd-meier cohen-sackrowitz tippett fairweather
jordan-krishnamoorthy gci-kl gci-ll gci-t stouffer fisher inverse-normal inverse-normal-n
inverse-chisq inverse-chisq-n mh peto glmm weights-equal weights-size heine gen-t-adj gen-exact fe
hs dl2 dl-iter sj-iter gmm hm amm reml-approx +t +berkey +sandwich +hgc anova-f cochran cochran-adj
welch welch-adj welch-phi +ellipsoid +ellipsoid-full gen-ellipsoid gen-bonferroni unshrunk pooled
empirical-bayes fused-chain fused-pairs fused-v fused-vw stabilised-wald stabilised-kh profile-ml
profile-reml wald-ml wald-reml sj-chisq biggerstaff-tweedie pwa pwa-lssa pwa-quasi-f pwa-boot-normal
pwa-boot-percentile pwa-boot-t pwa-boot-t-lssa zeta-normal zeta-ncx2 zeta-boot-normal
zeta-boot-percentile weights-fixed bayes-multivariate +prediction gen-prediction +permutation egger
pet peese pet-peese
"""

for _module in pkgutil.walk_packages(__path__, f"{__name__}."):
    importlib.import_module(_module.name)
REGISTERED.put_first(_RELEASED_ORDER.split())
