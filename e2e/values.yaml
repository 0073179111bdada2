# The chart's values for the test cluster, whose image e2e/load builds.
image:
  repository: gemel
  tag: e2e
  pullPolicy: Never
# Low, so that a test can write several times as much.
node:
  resources:
    limits: {memory: 192Mi}
networkPolicy:
  dataPath: true
