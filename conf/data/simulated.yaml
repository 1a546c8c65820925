# The paper's simulation. The test set has n/2 rows.
name: simulated
n: ${n}
grid: 15 # sites along each side of the square
truth: ${prior.name} # the prior that the coefficients are drawn from
params: {} # its true parameters, such as data.params.alpha=0.5; the rest keep their defaults
mean: [] # its mean: [constant] or [constant, slope, slope]
noise: gaussian # or uniform
noise_variance: 36
noise_mean: 0
fixed_x: false # true: every replicate has the same X
