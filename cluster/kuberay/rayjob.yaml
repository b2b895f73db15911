# One run on a cluster of its own. Set the images and the bucket, and apply network-policy.yaml too.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: ububu-digits
spec:
  entrypoint: >-
    ububu run /home/ububu/jobs/digits.toml --out s3://YOUR-BUCKET/runs/digits
    --address auto --workers 4 --gpus-per-worker 1
  # A retry gets a new cluster and the same --out, so it resumes.
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  submitterPodTemplate:
    metadata:
      labels: {app.kubernetes.io/part-of: ububu}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
      restartPolicy: Never
      containers:
        - name: ray-job-submitter
          image: ububu-dist:0.1.0-cpu
          securityContext: {allowPrivilegeEscalation: false}
          resources:
            limits: {cpu: "1", memory: 1Gi}
  rayClusterSpec:
    rayVersion: "2.61.0"
    # The operator makes a Secret with a random token and gives it to every pod.
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      enableIngress: false
      # The head runs the driver and no chains.
      rayStartParams: {num-cpus: "0"}
      template:
        metadata:
          labels: {app.kubernetes.io/part-of: ububu}
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
          containers:
            - name: ray-head
              image: ububu-dist:0.1.0-cpu
              securityContext: {allowPrivilegeEscalation: false}
              resources:
                limits: {cpu: "4", memory: 16Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 4
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          metadata:
            labels: {app.kubernetes.io/part-of: ububu}
          spec:
            securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray-worker
                image: ububu-dist:0.1.0-cuda
                securityContext: {allowPrivilegeEscalation: false}
                resources:
                  limits: {cpu: "3", memory: 12Gi, nvidia.com/gpu: 1}
      # For workers that take no GPU, as with a Stan program. The autoscaler prefers these for them.
      - groupName: cpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          metadata:
            labels: {app.kubernetes.io/part-of: ububu}
          spec:
            securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000}
            containers:
              - name: ray-worker
                image: ububu-dist:0.1.0-cpu
                securityContext: {allowPrivilegeEscalation: false}
                resources:
                  limits: {cpu: "8", memory: 16Gi}
