# Run with: torchdelfi train config.yaml
# Paths are relative to this file.
program:
  command: [awk, -f, simulate.awk, '{template}']  # replace it with yours, such as [./sim, '{template}']
  template: parameters.ini  # filled in for each call; {amplitude} and {seed} may also stand in the command
  # output: result.fits     # the file that it writes; without this, its standard output is read
observed: observed.txt

prior:  # uniform and loguniform take two bounds; normal and lognormal a mean and a width
  amplitude: {uniform: [0.5, 4], label: A}
  rate: {normal: [1, 0.5], bounds: [0, 3], label: '\lambda'}

simulations: 1000  # the whole budget; raise it and run again, and only the difference is simulated
workers: 1         # calls at a time
timeout: 600       # seconds, after which a call is ended and left out
