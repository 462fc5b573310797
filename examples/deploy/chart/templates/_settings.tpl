{{/* Makes attrium.toml from values. Templates pass settings to each other as JSON. */}}

{{/*
Sets a setting that belongs to the chart, and fails if the values have it too.
Takes (list SETTINGS DOTTED_NAME VALUE), and changes SETTINGS in place. With a VALUE of nil, it only checks.
*/}}
{{- define "attrium.settings.claim" -}}
{{- $table := index . 0 -}}
{{- $name := index . 1 -}}
{{- $path := splitList "." $name -}}
{{- range initial $path -}}
  {{- $_ := set $table . (get $table . | default dict) -}}
  {{- $table = get $table . -}}
{{- end -}}
{{- if hasKey $table (last $path) -}}
  {{- fail (printf "`%s` belongs to the chart, so take it out of `settings`; values.yaml says what to set instead" $name) -}}
{{- end -}}
{{- $_ := set $table (last $path) (index . 2) -}}
{{- end -}}

{{/* A ConfigMap's data. Takes (list SETTINGS_JSON FILES). */}}
{{- define "attrium.settings.data" -}}
attrium.toml: |
  {{- include "attrium.toml" (mustFromJson (first .)) | trim | nindent 2 }}
{{- with last . }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{/*
An annotation that changes with the settings that need a restart, and with no others. Takes the settings as JSON.
A setting that is not listed here replaces the pods, which is always safe.
*/}}
{{- define "attrium.settings.checksum" -}}
{{- $reloaded := list
  "consumers" "enforcement" "issuers" "publishers" "relays" "routes" "writers" "writes"
  "logging.level" "proxy.ca" "proxy.timeout" "proxy.upstream" "scim.token_file" "server.ready_while_stale"
-}}
{{- $fixed := dict -}}
{{- range $section, $content := mustFromJson . -}}
  {{- if has $section $reloaded -}}
  {{- else if kindIs "map" $content -}}
    {{- range $key, $value := $content -}}
      {{- $name := printf "%s.%s" $section $key -}}
      {{- if not (has $name $reloaded) -}}
        {{- $_ := set $fixed $name $value -}}
      {{- end -}}
    {{- end -}}
  {{- else -}}
    {{- $_ := set $fixed $section $content -}}
  {{- end -}}
{{- end -}}
checksum/attrium-settings: {{ toJson $fixed | sha256sum | quote }}
{{- end -}}

{{/* Settings as TOML. Helm's own toToml writes the number 512 as 512.0, which is no whole number in TOML. */}}
{{- define "attrium.toml" -}}
{{- range $section, $content := . -}}
  {{- $name := include "attrium.toml.key" $section -}}
  {{- if kindIs "slice" $content -}}
    {{- range $content -}}
      {{- printf "\n[[%s]]\n%s" $name (include "attrium.toml.lines" .) -}}
    {{- end -}}
  {{- else if $content -}}
    {{- printf "\n[%s]\n%s" $name (include "attrium.toml.lines" $content) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* A line for each entry of a table. TOML has no null, so such an entry is left out. */}}
{{- define "attrium.toml.lines" -}}
{{- range $key, $value := . -}}
  {{- if not (kindIs "invalid" $value) -}}
    {{- printf "%s = %s\n" (include "attrium.toml.key" $key) (include "attrium.toml.value" $value) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{- define "attrium.toml.key" -}}
{{- ternary . (toRawJson .) (regexMatch "^[A-Za-z0-9_-]+$" .) -}}
{{- end -}}

{{/* A value on one line. A text, a number or a boolean is the same in JSON as in TOML. */}}
{{- define "attrium.toml.value" -}}
{{- if kindIs "map" . -}}
  {{- printf "{ %s }" (include "attrium.toml.lines" . | trim | replace "\n" ", ") -}}
{{- else if kindIs "slice" . -}}
  {{- $items := list -}}
  {{- range . -}}
    {{- $items = append $items (include "attrium.toml.value" .) -}}
  {{- end -}}
  {{- printf "[%s]" (join ", " $items) -}}
{{- else -}}
  {{- toRawJson . -}}
{{- end -}}
{{- end -}}
