{{- if .Values.authority.enabled }}
{{- $monitoring := .Values.monitoring }}
{{- $name := include "attrium.name" . }}
{{- $own := include "attrium.labels" (list . "monitoring") | fromYaml }}
{{- $labels := merge dict $monitoring.labels $own | toYaml }}
{{- if $monitoring.monitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "attrium.selectorLabels" (list . "replicas") | nindent 6 }}
  endpoints:
    - port: attrium
      path: /metrics
      interval: {{ $monitoring.interval }}
      scheme: {{ include "attrium.authority.scheme" . }}
      {{- if .Values.authority.tls.enabled }}
      tlsConfig:
        serverName: {{ include "attrium.authority.host" . }}
        ca:
          secret:
            name: {{ include "attrium.authority.tlsSecret" . | quote }}
            key: {{ quote .Values.authority.tls.caKey }}
      {{- end }}
      # The dashboard and the alerts go by the job's name.
      relabelings:
        - {action: replace, targetLabel: job, replacement: attrium-authority}
        - {action: replace, targetLabel: fleet, replacement: {{ quote .Values.fleet }}}
        - {action: replace, targetLabel: instance, sourceLabels: [__meta_kubernetes_pod_name]}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-sidecars
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  namespaceSelector:
    matchNames: {{ include "attrium.authority.sidecarNamespaces" . }}
  selector:
    matchLabels: {{- include "attrium.sidecar.labels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: attrium
      path: /metrics
      interval: {{ $monitoring.interval }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: attrium-sidecar}
        - {action: replace, targetLabel: fleet, replacement: {{ quote .Values.fleet }}}
        # This is the name that `attrium status` shows.
        - action: replace
          targetLabel: instance
          sourceLabels: [__meta_kubernetes_namespace, __meta_kubernetes_pod_name]
          separator: /
{{- end }}
{{- if $monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  {{- .Files.Get "files/alerts.yml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ quote .Release.Namespace }}
  labels: {{- merge dict $monitoring.dashboardLabels $own | toYaml | nindent 4 }}
data:
  attrium.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
{{- end }}
