{{- $policy := .Values.authority.networkPolicy }}
{{- if and .Values.authority.enabled $policy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "attrium.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "attrium.labels" (list . "authority") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "attrium.selectorLabels" (list . "authority") | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - port: {{ int .Values.authority.port }}
      from:
        - podSelector:
            matchLabels: {{- include "attrium.sidecar.labels" . | nindent 14 }}
          namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: {{ include "attrium.authority.sidecarNamespaces" . }}
        {{- with concat $policy.from (ternary .Values.monitoring.from list .Values.monitoring.monitors) }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- with $policy.egress }}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
