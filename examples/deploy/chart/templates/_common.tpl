{{/* What the authority's pods and the sidecar share. */}}

{{/* The name of the authority's Service, and the beginning of all other names. It leaves room for their endings. */}}
{{- define "attrium.name" -}}
{{- $usual := ternary .Release.Name (printf "%s-attrium" .Release.Name) (contains "attrium" .Release.Name) -}}
{{- .Values.fullnameOverride | default $usual | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{/* Takes (list CONTEXT COMPONENT). */}}
{{- define "attrium.selectorLabels" -}}
app.kubernetes.io/name: attrium
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* Takes (list CONTEXT COMPONENT). */}}
{{- define "attrium.labels" -}}
{{ include "attrium.selectorLabels" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end -}}

{{/* A container's image, and all that the restricted Pod Security level asks of a container. */}}
{{- define "attrium.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{ include "attrium.securityContext" . }}
{{- end -}}

{{- define "attrium.securityContext" -}}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{/* The fields that every pod of this chart has. */}}
{{- define "attrium.podDefaults" -}}
automountServiceAccountToken: false
enableServiceLinks: false
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end -}}

{{/* The variables of either role. Takes .Values.authority or .Values.sidecar. */}}
{{- define "attrium.env" -}}
- name: POD_NAME
  valueFrom:
    fieldRef: {fieldPath: metadata.name}
- name: XDG_CACHE_HOME
  value: /state/cache
{{- if .settings.sign_in }}
- name: ATTRIUM_COOKIE_SECRET
  valueFrom:
    secretKeyRef: {name: {{ quote .tokenSecret }}, key: cookie-secret}
{{- end }}
{{- if (.settings.log).enabled }}
- name: ATTRIUM_LOG_SECRET
  valueFrom:
    secretKeyRef: {name: {{ quote .tokenSecret }}, key: log-secret, optional: true}
{{- end }}
{{- with .env }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/*
Takes (dict "scheme" SCHEME "startupSeconds" SECONDS). Only readiness depends on PostgreSQL or the authority, so an
outage of either restarts nothing.
*/}}
{{- define "attrium.probes" -}}
startupProbe:
  httpGet: {path: /healthz, port: attrium, scheme: {{ .scheme }}}
  periodSeconds: 1
  failureThreshold: {{ int .startupSeconds }}
readinessProbe:
  httpGet: {path: /readyz, port: attrium, scheme: {{ .scheme }}}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 2
livenessProbe:
  httpGet: {path: /healthz, port: attrium, scheme: {{ .scheme }}}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- end -}}
