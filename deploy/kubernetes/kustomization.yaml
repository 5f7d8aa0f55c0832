apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: climate
resources:
  - cronjob.yaml
  - access.yaml
configMapGenerator:
  # The cluster is not created now: each run applies it from this ConfigMap.
  - name: dask-coarsen-cluster
    files: [cluster.yaml]
