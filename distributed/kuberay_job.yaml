# A fit as a KubeRay job, on a cluster that lives as long as the job. This file has not been run.
#
#   kubectl apply -f distributed/kuberay_job.yaml
#
# It needs KubeRay 1.6 or later, an image with this project in /opt/stratgm and "ray[default]",
# and a ReadWriteMany volume claim named stratgm-data. Fill in the values marked CHANGE.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: stratgm-fit
spec:
  entrypoint: python /opt/stratgm/distributed/fit_parquet.py /data/rows /data/fit --workers 16
  backoffLimit: 2 # a new attempt resumes from the checkpoint on the volume
  shutdownAfterJobFinishes: true
  submitterPodTemplate:
    metadata:
      labels: { app: stratgm-fit }
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: &image stratgm:CHANGE
          env: &env
            - { name: RAY_USAGE_STATS_ENABLED, value: "0" }
  rayClusterSpec:
    rayVersion: "2.61.0"
    # The operator then makes a token, gives it to all pods, and sends it when it polls the job.
    authOptions: { mode: token }
    headGroupSpec:
      rayStartParams: { num-cpus: "0" } # no actor competes with the driver
      template:
        metadata:
          labels: { app: stratgm-fit }
        spec:
          containers:
            - name: head
              image: *image
              env: *env
              resources:
                requests: { cpu: "2", memory: 16Gi }
                limits: { cpu: "2", memory: 16Gi }
              volumeMounts: &mounts
                - { name: data, mountPath: /data }
          volumes: &volumes
            - name: data
              persistentVolumeClaim: { claimName: stratgm-data }
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          metadata:
            labels: { app: stratgm-fit }
          spec:
            containers:
              - name: worker
                image: *image
                env: *env
                resources:
                  requests: { cpu: "4", memory: 16Gi }
                  limits: { cpu: "4", memory: 16Gi }
                volumeMounts: *mounts
            volumes: *volumes
---
# Only the job's own pods and the operator may reach Ray's ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: stratgm-fit
spec:
  podSelector:
    matchLabels: { app: stratgm-fit }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: stratgm-fit }
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: CHANGE } # the operator's namespace
          podSelector:
            matchLabels: { app.kubernetes.io/name: kuberay-operator }
