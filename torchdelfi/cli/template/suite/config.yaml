# Run with: torchdelfi train config.yaml
# Paths are relative to this file. Replace the three files with yours.
theta: theta.csv        # a row for each simulation, and a named column for each parameter
data: data.npy          # a row for each simulation; or a folder with a file for each
observed: observed.txt
# groups: theta.csv:run  # the costly run that each row comes from, if rows share one
# cheap: {theta: cheap_theta.csv, data: cheap_data.npy}  # many more, from an approximate simulator

prior:  # uniform and loguniform take two bounds; normal and lognormal a mean and a width
  amplitude: {uniform: [0.5, 4], label: A}
  rate: {uniform: [0.3, 2.5], label: '\lambda'}
