{{/* The authority's names and settings. */}}

{{- define "attrium.authority.scheme" -}}
{{- ternary "https" "http" .Values.authority.tls.enabled -}}
{{- end -}}

{{/* The name of the Service that leads to any replica that is ready. */}}
{{- define "attrium.authority.host" -}}
{{- printf "%s.%s.svc" (include "attrium.name" .) .Release.Namespace -}}
{{- end -}}

{{/* The domain in which each replica has its pod's name. */}}
{{- define "attrium.authority.replicaDomain" -}}
{{- printf "%s-replicas.%s.svc" (include "attrium.name" .) .Release.Namespace -}}
{{- end -}}

{{- define "attrium.authority.url" -}}
{{- $scheme := include "attrium.authority.scheme" . -}}
{{- printf "%s://%s:%d" $scheme (include "attrium.authority.host" .) (int .Values.authority.port) -}}
{{- end -}}

{{- define "attrium.authority.tlsSecret" -}}
{{- .Values.authority.tls.secret | default (printf "%s-tls" (include "attrium.name" .)) -}}
{{- end -}}

{{/* The namespaces in which sidecars may be, as a list. */}}
{{- define "attrium.authority.sidecarNamespaces" -}}
{{- prepend .Values.authority.sidecarNamespaces .Release.Namespace | uniq | toJson -}}
{{- end -}}

{{/* The values' settings together with the chart's, as JSON. */}}
{{- define "attrium.authority.settings" -}}
{{- $authority := .Values.authority -}}
{{- $settings := deepCopy $authority.settings -}}
{{- $own := dict
  "policies.source" "authority"
  "server.admin_token_file" "/secrets/tokens/admin"
  "server.listen" nil
  "server.shutdown_delay" (printf "%ds" (int $authority.shutdownDelaySeconds))
  "server.tls" nil
-}}
{{- if $authority.tls.enabled -}}
  {{- $_ := set $own "server.tls" (dict "certificate" "/secrets/tls/tls.crt" "key" "/secrets/tls/tls.key") -}}
{{- end -}}
{{- if $authority.scimToken -}}
  {{- $_ := set $own "scim.token_file" "/secrets/tokens/scim" -}}
{{- end -}}
{{- range list "consumers" "publishers" -}}
  {{- $_ := set $settings . (get $settings . | default (dict "default" dict)) -}}
{{- end -}}
{{- range $kind := list "consumer" "publisher" "writer" -}}
  {{- range $name, $_ := get $settings (printf "%ss" $kind) | default dict -}}
    {{- $_ := set $own (printf "%ss.%s.token_file" $kind $name) (printf "/secrets/tokens/%s-%s" $kind $name) -}}
  {{- end -}}
{{- end -}}
{{- range $name, $value := $own -}}
  {{- include "attrium.settings.claim" (list $settings $name $value) -}}
{{- end -}}
{{- toJson $settings -}}
{{- end -}}
