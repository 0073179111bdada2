apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
nodes:
  - role: control-plane
    kubeadmConfigPatches:
      # There is nobody to hand over to, and on a busy machine a missed renewal would restart them.
      - |
        kind: ClusterConfiguration
        controllerManager:
          extraArgs:
            - {name: leader-elect, value: "false"}
            # At the default of 20 calls a second, binding the claims of 1,000 pairs takes over ten minutes.
            - {name: kube-api-qps, value: "500"}
            - {name: kube-api-burst, value: "500"}
        scheduler:
          extraArgs: [{name: leader-elect, value: "false"}]
  - {role: worker, labels: {topology.kubernetes.io/zone: east}}
  - {role: worker, labels: {topology.kubernetes.io/zone: east}}
  - {role: worker, labels: {topology.kubernetes.io/zone: west}}
  - {role: worker, labels: {topology.kubernetes.io/zone: west}}
