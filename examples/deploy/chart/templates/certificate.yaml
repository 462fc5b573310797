{{- $tls := .Values.authority.tls }}
{{- if and .Values.authority.enabled $tls.enabled $tls.certManager.enabled }}
{{- $_ := required "cert-manager needs `authority.tls.certManager.issuerRef.name`" $tls.certManager.issuerRef.name }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ include "attrium.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "attrium.labels" (list . "authority") | nindent 4 }}
spec:
  secretName: {{ include "attrium.authority.tlsSecret" . | quote }}
  issuerRef: {{- toYaml $tls.certManager.issuerRef | nindent 4 }}
  privateKey: {algorithm: ECDSA, rotationPolicy: Always}
  usages: [digital signature, server auth]
  dnsNames:
    - {{ include "attrium.authority.host" . }}
    - "*.{{ include "attrium.authority.replicaDomain" . }}"
    {{- range $tls.certManager.extraNames }}
    - {{ quote . }}
    {{- end }}
{{- end }}
