{{- /* An application with the sidecar. In your own chart, give the templates `.Subcharts.attrium` in place of `.`. */}}
{{- if .Values.example.enabled }}
{{- $_ := required "the example needs a proxy and routes; add --values values-example.yaml" .Values.sidecar.settings.proxy }}
{{- $name := printf "%s-todo" (include "attrium.name" .) }}
{{- $labels := include "attrium.labels" (list . "example") }}
{{- $selector := include "attrium.selectorLabels" (list . "example") }}
{{- $proxyPort := int .Values.sidecar.proxyPort }}
{{ include "attrium.sidecar.configMap" . }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: {{ int .Values.example.replicas }}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $labels | nindent 8 }}
        {{- include "attrium.sidecar.labels" . | nindent 8 }}
      annotations:
        {{- include "attrium.sidecar.annotations" . | nindent 8 }}
    spec:
      {{- include "attrium.podDefaults" . | nindent 6 }}
      initContainers:
        {{- include "attrium.sidecar.container" . | nindent 8 }}
      containers:
        # It listens on the pod's loopback, so there is no way around the proxy.
        - name: todo
          image: {{ quote .Values.example.image }}
          command: [python, /todo/service.py, "3000"]
          {{- include "attrium.securityContext" . | nindent 10 }}
          # The kubelet cannot reach that loopback either, so it asks a public route.
          readinessProbe:
            httpGet: {path: /health, port: {{ $proxyPort }}}
            periodSeconds: 2
          # The application is stopped before its sidecar, so it is the one that must outlast the pod's endpoint.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          volumeMounts:
            - {name: todo, mountPath: /todo, readOnly: true}
      volumes:
        - name: todo
          configMap: {name: {{ $name }}}
        {{- include "attrium.sidecar.volumes" . | nindent 8 }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
data:
  service.py: {{ .Files.Get "files/service.py" | toJson }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector: {{- $selector | nindent 4 }}
  ports:
    # A number, since not every version of Kubernetes finds a native sidecar's port by its name.
    - {name: http, port: 80, targetPort: {{ $proxyPort }}}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- $selector | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: {{ $proxyPort }}
    {{- if and .Values.monitoring.monitors .Values.monitoring.from }}
    - ports:
        - port: {{ int .Values.sidecar.port }}
      from: {{- toYaml .Values.monitoring.from | nindent 8 }}
    {{- end }}
{{- end }}
