{{/*
The sidecar, for an application's pod. A chart that depends on this one gives each template `.Subcharts.attrium`.
example.yaml uses all five:

  attrium.sidecar.configMap     a whole object, with the sidecar's attrium.toml
  attrium.sidecar.labels        for the pod; the authority's network policy and the PodMonitor select by them
  attrium.sidecar.annotations   for the pod; they replace it when a setting that needs a restart changes
  attrium.sidecar.container     an item of `initContainers`
  attrium.sidecar.volumes       items of `volumes`
*/}}

{{- define "attrium.sidecar.configMap" -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "attrium.name" . }}-sidecar
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "attrium.labels" (list . "sidecar") | nindent 4 }}
data:
  {{- include "attrium.settings.data" (list (include "attrium.sidecar.settings" .) .Values.sidecar.files) | nindent 2 }}
{{- end -}}

{{- define "attrium.sidecar.labels" -}}
attrium/sidecar: {{ quote .Values.fleet }}
{{- end -}}

{{- define "attrium.sidecar.annotations" -}}
{{ include "attrium.settings.checksum" (include "attrium.sidecar.settings" .) }}
{{- end -}}

{{- define "attrium.sidecar.container" -}}
{{- $sidecar := .Values.sidecar -}}
- name: attrium
  # This makes it a native sidecar, which starts before the application and stops after it.
  restartPolicy: Always
  {{- include "attrium.image" . | nindent 2 }}
  args:
    - serve
    - /project
    - --state=/state
    - --name={{ .Release.Namespace }}/$(POD_NAME)
    - --authority={{ include "attrium.sidecar.authorities" . }}
    - --listen={{ .Values.listenAddress }}:{{ int $sidecar.port }}
    {{- if $sidecar.settings.proxy }}
    - --proxy-listen={{ .Values.listenAddress }}:{{ int $sidecar.proxyPort }}
    {{- end }}
  env: {{- include "attrium.env" $sidecar | nindent 4 }}
  ports:
    - {name: attrium, containerPort: {{ int $sidecar.port }}}
    {{- if $sidecar.settings.proxy }}
    - {name: attrium-proxy, containerPort: {{ int $sidecar.proxyPort }}}
    {{- end }}
  {{- include "attrium.probes" (dict "scheme" "HTTP" "startupSeconds" 120) | nindent 2 }}
  resources: {{- toYaml $sidecar.resources | nindent 4 }}
  # No mount has a subPath, with which the kubelet would not update its files.
  volumeMounts:
    - {name: attrium-project, mountPath: /project, readOnly: true}
    - {name: attrium-tokens, mountPath: /secrets/tokens, readOnly: true}
    {{- if include "attrium.sidecar.caSource" . }}
    - {name: attrium-ca, mountPath: /secrets/authority, readOnly: true}
    {{- end }}
    - {name: attrium-state, mountPath: /state}
    {{- with $sidecar.volumeMounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end -}}

{{/* The files keep their default mode, since the pod's fsGroup is the application's to choose. */}}
{{- define "attrium.sidecar.volumes" -}}
- name: attrium-project
  configMap: {name: {{ include "attrium.name" . }}-sidecar}
- name: attrium-tokens
  secret: {secretName: {{ quote .Values.sidecar.tokenSecret }}}
{{- with include "attrium.sidecar.caSource" . }}
- name: attrium-ca
  {{- nindent 2 . }}
{{- end }}
- name: attrium-state
  emptyDir: {}
{{- with .Values.sidecar.volumes }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/* The rest of this file serves the templates above. */}}

{{- define "attrium.sidecar.authorities" -}}
{{- if .Values.sidecar.authorities -}}
  {{- join "," .Values.sidecar.authorities -}}
{{- else if .Values.authority.enabled -}}
  {{- include "attrium.authority.url" . -}}
{{- else -}}
  {{- fail "this release has no authority, so set `sidecar.authorities`, as in [https://attrium.attrium.svc:8180]" -}}
{{- end -}}
{{- end -}}

{{/*
The volume source of the certificates to trust for the authority, or nothing for the system's. It takes one key, so
that the authority's private key never reaches an application's pod.
*/}}
{{- define "attrium.sidecar.caSource" -}}
{{- $ca := .Values.sidecar.ca -}}
{{- $authority := .Values.authority -}}
{{- if and (not $ca.name) $authority.enabled $authority.tls.enabled -}}
  {{- $ca = dict "kind" "Secret" "name" (include "attrium.authority.tlsSecret" .) "key" $authority.tls.caKey -}}
{{- end -}}
{{- if $ca.name -}}
{{ ternary "secret" "configMap" (eq $ca.kind "Secret") }}:
  {{ ternary "secretName" "name" (eq $ca.kind "Secret") }}: {{ quote $ca.name }}
  items:
    - {key: {{ quote $ca.key }}, path: ca.crt}
{{- end -}}
{{- end -}}

{{/* The values' settings together with the chart's, as JSON. */}}
{{- define "attrium.sidecar.settings" -}}
{{- $settings := deepCopy .Values.sidecar.settings -}}
{{- $own := dict
  "consistency.token_file" "/secrets/tokens/consumer"
  "policies.source" "authority"
  "server.api_token_file" "/secrets/tokens/api"
  "server.listen" nil
  "server.tls" nil
-}}
{{- if include "attrium.sidecar.caSource" . -}}
  {{- $_ := set $own "consistency.ca" "/secrets/authority/ca.crt" -}}
{{- end -}}
{{- if $settings.proxy -}}
  {{- $_ := set $own "proxy.listen" nil -}}
{{- end -}}
{{- range $name, $value := $own -}}
  {{- include "attrium.settings.claim" (list $settings $name $value) -}}
{{- end -}}
{{- toJson $settings -}}
{{- end -}}
