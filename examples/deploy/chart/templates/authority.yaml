{{- if .Values.authority.enabled }}
{{- $authority := .Values.authority }}
{{- $database := $authority.database }}
{{- $name := include "attrium.name" . }}
{{- $labels := include "attrium.labels" (list . "authority") }}
{{- $selector := include "attrium.selectorLabels" (list . "authority") }}
{{- $settings := include "attrium.authority.settings" . }}
{{- $scheme := include "attrium.authority.scheme" . }}
{{- $port := int $authority.port }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
data:
  {{- include "attrium.settings.data" (list $settings $authority.files) | nindent 2 }}
---
# The replicas' data is in PostgreSQL. They are a StatefulSet so that each has a name that a certificate can cover.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  replicas: {{ int $authority.replicas }}
  serviceName: {{ $name }}-replicas
  # Replicas may start together. An update still replaces them one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
      annotations:
        {{- include "attrium.settings.checksum" $settings | nindent 8 }}
        {{- with $authority.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "attrium.podDefaults" . | nindent 6 }}
      securityContext:
        fsGroup: 10001
        # Otherwise each mount would let the group write to the cache of compiled code, which Attrium then ignores.
        fsGroupChangePolicy: OnRootMismatch
      # After the delay, requests in progress get 10 seconds.
      terminationGracePeriodSeconds: {{ add $authority.shutdownDelaySeconds 15 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
      {{- with $authority.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with $authority.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with $authority.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      containers:
        - name: attrium
          {{- include "attrium.image" . | nindent 10 }}
          args:
            - authority
            - /project
            - --state=/state
            - --name=$(POD_NAME)
            - --store=$(STORE_URL)
            - --listen={{ .Values.listenAddress }}:{{ $port }}
            - --advertise={{ $scheme }}://$(POD_NAME).{{ include "attrium.authority.replicaDomain" . }}:{{ $port }}
          env:
            - name: STORE_URL
              valueFrom:
                secretKeyRef: {name: {{ quote $database.secret }}, key: {{ quote $database.urlKey }}}
            {{- with $database.passwordKey }}
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote $database.secret }}, key: {{ quote . }}}
            {{- end }}
            {{- if $database.caKey }}
            - name: PGSSLROOTCERT
              value: /secrets/database/ca.crt
            {{- end }}
            {{- include "attrium.env" $authority | nindent 12 }}
          ports:
            - {name: attrium, containerPort: {{ $port }}}
          {{- include "attrium.probes" (dict "scheme" (upper $scheme) "startupSeconds" $authority.startupSeconds) | nindent 10 }}
          resources: {{- toYaml $authority.resources | nindent 12 }}
          # No mount has a subPath, with which the kubelet would not update its files.
          volumeMounts:
            - {name: project, mountPath: /project, readOnly: true}
            - {name: tokens, mountPath: /secrets/tokens, readOnly: true}
            {{- if $authority.tls.enabled }}
            - {name: tls, mountPath: /secrets/tls, readOnly: true}
            {{- end }}
            {{- if $database.caKey }}
            - {name: database, mountPath: /secrets/database, readOnly: true}
            {{- end }}
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
            {{- with $authority.volumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: project
          configMap: {name: {{ $name }}}
        # The whole Secret is mounted, so that a new consumer, writer or publisher does not change the pod.
        # 288 is 0440.
        - name: tokens
          secret: {secretName: {{ quote $authority.tokenSecret }}, defaultMode: 288}
        {{- if $authority.tls.enabled }}
        - name: tls
          secret: {secretName: {{ include "attrium.authority.tlsSecret" . | quote }}, defaultMode: 288}
        {{- end }}
        {{- with $database.caKey }}
        - name: database
          secret:
            secretName: {{ quote $database.secret }}
            items:
              - {key: {{ quote . }}, path: ca.crt}
        {{- end }}
        {{- if not $authority.persistence.enabled }}
        - name: state
          emptyDir: {}
        {{- end }}
        # Connections to PostgreSQL can need a socket in /tmp, and the image's own files are read-only.
        - name: tmp
          emptyDir: {}
        {{- with $authority.volumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- if $authority.persistence.enabled }}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $authority.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $authority.persistence.size }}}
  {{- end }}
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
    - {name: attrium, port: {{ $port }}, targetPort: attrium}
---
# This gives each replica the name that it advertises. Sidecars ask /readyz themselves, so the name need not wait.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-replicas
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "attrium.labels" (list . "replicas") | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- $selector | nindent 4 }}
  ports:
    - {name: attrium, port: {{ $port }}, targetPort: attrium}
{{- if $authority.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  maxUnavailable: {{ toJson $authority.disruptionBudget.maxUnavailable }}
  # While PostgreSQL is down no replica is ready, and that must not keep a node from being drained.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}
{{- end }}
