# examples/proxy as a pod with a sidecar. Build the image, let the cluster have it, and then:
#   cd examples/proxy
#   kubectl create configmap todo --from-file=attrium.toml --from-file=service.py \
#     --from-file=demo/keys.json --from-file=data/entities.json
#   kubectl create configmap todo-policies --from-file=policies
#   kubectl create secret generic attrium --from-literal=ATTRIUM_API_TOKEN="$(openssl rand -hex 32)" \
#     --from-literal=ATTRIUM_ADMIN_TOKEN="$(openssl rand -hex 32)"
#   kubectl apply --filename ../deploy/kubernetes.yaml
#
# This pod has an authority of its own, whose writes end with it. For real use, run
# `attrium authority` on a persistent volume, and give each sidecar `--authority`.

apiVersion: apps/v1
kind: Deployment
metadata:
  name: todo
spec:
  replicas: 1
  selector:
    matchLabels: {app: todo}
  template:
    metadata:
      labels: {app: todo}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8180"}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        # It listens on the pod's loopback, so there is no way around the proxy.
        - name: todo
          image: python:3.13-slim
          command: [python, /project/service.py]
          volumeMounts:
            - {name: project, mountPath: /project, readOnly: true}
        - name: attrium
          image: attrium
          imagePullPolicy: IfNotPresent
          args: [serve, /project, --state, /state, --listen, "0.0.0.0:8180", --proxy-listen, "0.0.0.0:8080"]
          envFrom:
            - secretRef: {name: attrium}
          ports:
            - {name: http, containerPort: 8080}
            - {name: attrium, containerPort: 8180}
          startupProbe:
            httpGet: {path: /healthz, port: attrium}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: attrium}
            periodSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: project, mountPath: /project, readOnly: true}
            - {name: state, mountPath: /state}
      volumes:
        # A change to the policies' ConfigMap takes effect with no restart.
        - name: project
          projected:
            sources:
              - configMap:
                  name: todo
                  items:
                    - {key: attrium.toml, path: attrium.toml}
                    - {key: service.py, path: service.py}
                    - {key: keys.json, path: demo/keys.json}
                    - {key: entities.json, path: data/entities.json}
              - configMap:
                  name: todo-policies
                  items:
                    - {key: todo.cedar, path: policies/todo.cedar}
        - name: state
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: todo
spec:
  selector: {app: todo}
  ports:
    - {port: 80, targetPort: http}
