# The chart's values for the test cluster, whose image e2e/load builds.
image:
  repository: gemel
  tag: e2e
  pullPolicy: Never
