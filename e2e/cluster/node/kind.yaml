# Appended to ../kind.yaml for our own node image, which has no systemd and brings its own pod network.
networking:
  disableDefaultCNI: true
kubeadmConfigPatches:
  - |
    kind: KubeletConfiguration
    cgroupDriver: cgroupfs
    cgroupRoot: /
    failCgroupV1: false
    maxOpenFiles: 20000
    oomScoreAdj: 0
    resolvConf: /run/pod-resolv.conf
