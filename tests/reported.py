"""The study on which tables, figures and pages are tested."""

NAMES = ["<b>a&b</b>", "=1-1", "_50% $x_$ #{}\\"]
PLUGIN = f"""
def student(data, levels):
    se = data.y.std(axis=-1, ddof=1) / np.sqrt(data.k)
    mean = np.where(data.y[:, 0] > 1.4, np.nan, data.y.mean(axis=-1))
    return {{"beta0": simstudy.Estimate.symmetric(mean, se, levels, df=data.k - 1)}}

for name in {NAMES!r}:
    simstudy.method(name, batched=True)(student)
"""
SCENARIOS = """
[[scenario]]
name = "grid"
model = "canonical"
k = { grid = [4, 6] }
tau2 = 0.2
delta = 0.1

[[scenario]]
name = "cube $_$ <i>"
model = "canonical"
points = 10
k = 4
tau2 = { range = [0, 1] }
delta = 0.1
"""
