apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
nodes:
  - role: control-plane
    kubeadmConfigPatches:
      # There is nobody to hand over to, and on a busy machine a missed renewal would restart them.
      # The arguments are maps, which kind needs before Kubernetes 1.36 and turns into lists from then on.
      - |
        kind: ClusterConfiguration
        controllerManager:
          extraArgs:
            leader-elect: "false"
            # At the default of 20 calls a second, binding the claims of 1,000 pairs takes over ten minutes.
            kube-api-qps: "500"
            kube-api-burst: "500"
        scheduler:
          extraArgs: {leader-elect: "false"}
  - {role: worker, labels: {topology.kubernetes.io/zone: east}}
  - {role: worker, labels: {topology.kubernetes.io/zone: east}}
  - {role: worker, labels: {topology.kubernetes.io/zone: west}}
  - {role: worker, labels: {topology.kubernetes.io/zone: west}}
