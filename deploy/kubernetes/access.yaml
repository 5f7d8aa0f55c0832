# The job may create its Dask cluster and delete it again, and nothing else.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dask-coarsen
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dask-coarsen
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskclusters]
    verbs: [create]
  - apiGroups: [kubernetes.dask.org]
    resources: [daskclusters]
    resourceNames: [dask-coarsen]
    verbs: [get, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dask-coarsen
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dask-coarsen}
subjects:
  - {kind: ServiceAccount, name: dask-coarsen}
---
# Whoever reaches a scheduler or a worker can run code on it. Only the cluster itself, the job and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask-coarsen
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dask-coarsen
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: dask-coarsen
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-coarsen-client
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {port: 8786, protocol: TCP}
        - {port: 8787, protocol: TCP}
