# For `promtool test rules`. Each alert is silent at minute 9, and fires by minute 29.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="attrium-sidecar",instance="a"}'
        values: 1x10 0x20
    alert_rule_test:
      - {alertname: AttriumDown, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumDown
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: page, instance: a, job: attrium-sidecar}
            exp_annotations:
              summary: Prometheus cannot reach this process.

  - interval: 1m
    input_series:
      - series: 'attrium_lease_remaining_seconds{job="attrium-sidecar",instance="a"}'
        values: 1.5x4 0 1.5x4 0x20
    alert_rule_test:
      - {alertname: AttriumNoLease, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumNoLease
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: page, instance: a, job: attrium-sidecar}
            exp_annotations:
              summary: This sidecar has lost its authority, and denies what needs stored attributes.

  - interval: 1m
    input_series:
      - series: 'attrium_decisions_total{job="attrium-sidecar",instance="a",decision="deny"}'
        values: 0+1000x30
      - series: 'attrium_decision_faults_total{job="attrium-sidecar",instance="a",cause="timeout"}'
        values: 0+5x10 150+100x20
      - series: 'attrium_decision_faults_total{job="attrium-sidecar",instance="a",cause="invalid"}'
        values: 0+500x30
    alert_rule_test:
      - {alertname: AttriumFaults, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumFaults
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations:
              summary: Over 1% of decisions are denials that no rule chose.

  - interval: 1m
    input_series:
      - series: 'attrium_stale_decisions_total{job="attrium-sidecar",instance="a"}'
        values: 0x10 1+1x20
    alert_rule_test:
      - {alertname: AttriumStaleDecisions, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumStaleDecisions
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a}
            exp_annotations:
              summary: This sidecar is deciding under max_stale, so a revocation may not have reached it.

  - interval: 1m
    input_series:
      - series: 'attrium_plugin_broken{job="attrium-sidecar",instance="a",kind="policy"}'
        values: 0x3 1 1 0x4 1x20
    alert_rule_test:
      - {alertname: AttriumPluginRefused, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumPluginRefused
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a, job: attrium-sidecar, kind: policy}
            exp_annotations:
              summary: A changed plugin does not load, and an earlier version is in force. The log says why.

  - interval: 1m
    input_series:
      - series: 'attrium_plugin_faults_total{job="attrium-authority",instance="a",kind="predictor"}'
        values: 0x10 1+1x20
      - series: 'attrium_plugin_faults_total{job="attrium-authority",instance="a",kind="policy"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: AttriumPredictorFailing, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumPredictorFailing
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a}
            exp_annotations:
              summary: The predictor fails, and invalidation serves instead. Only cost is affected.

  - interval: 1m
    input_series:
      - series: 'attrium_write_duration_seconds_bucket{job="attrium-authority",instance="a",le="0.1"}'
        values: 0+10x10 100x20
      - series: 'attrium_write_duration_seconds_bucket{job="attrium-authority",instance="a",le="2.5"}'
        values: 0+10x30
      - series: 'attrium_write_duration_seconds_bucket{job="attrium-authority",instance="a",le="+Inf"}'
        values: 0+10x30
    alert_rule_test:
      - {alertname: AttriumSlowWrites, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumSlowWrites
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a}
            exp_annotations:
              summary: Writes are slow. Look for sidecars whose leases keep running out.

  - interval: 1m
    input_series:
      - series: 'attrium_issuer_fetches_total{instance="a",result="failed"}'
        values: 0 1x20 13+12x20
    alert_rule_test:
      - {alertname: AttriumIssuerUnreachable, eval_time: 20m, exp_alerts: []}
      - alertname: AttriumIssuerUnreachable
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a}
            exp_annotations:
              summary: An issuer's keys cannot be fetched. The last ones serve for a day.

  - interval: 1m
    input_series:
      - series: 'attrium_log_lost_total{instance="a",outcome="denied"}'
        values: 0x10 7x10
    alert_rule_test:
      - {alertname: AttriumLogLosingRecords, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumLogLosingRecords
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations:
              summary: The decision log cannot take records, so requests are denied or go unrecorded.

  - interval: 1m
    input_series:
      - series: 'attrium_source_fresh{instance="a",source="app"}'
        values: 1x4 0 1x4 0x10
    alert_rule_test:
      - {alertname: AttriumSourceStale, eval_time: 5m, exp_alerts: []}
      - alertname: AttriumSourceStale
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: page, instance: a, source: app}
            exp_annotations:
              summary: A followed database is past its max_lag, or has no whole snapshot. Decisions that need it are denied.

  - interval: 1m
    input_series:
      - series: 'attrium_source_lag_seconds{instance="a",source="app"}'
        values: 2x10 3x10
      - series: 'attrium_source_max_lag_seconds{instance="a",source="app"}'
        values: 5x21
      - series: 'attrium_source_fresh{instance="a",source="app"}'
        values: 1x21
    alert_rule_test:
      - {alertname: AttriumSourceLagging, eval_time: 14m, exp_alerts: []}
      - alertname: AttriumSourceLagging
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a, source: app}
            exp_annotations:
              summary: A followed database is behind by over half of its max_lag.

  - interval: 1m
    input_series:
      - series: 'attrium_source_retained_wal_bytes{instance="a",source="app"}'
        values: 0+100000000x30
    alert_rule_test:
      - {alertname: AttriumSourceRetainsWal, eval_time: 19m, exp_alerts: []}
      - alertname: AttriumSourceRetainsWal
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: page, instance: a, source: app}
            exp_annotations:
              summary: Attrium's slot keeps over 1 GB of log in a followed database, whose disk may fill.

  - interval: 1m
    input_series:
      - series: 'attrium_source_unmapped_rows{instance="a",source="app"}'
        values: 0x5 2x5
    alert_rule_test:
      - {alertname: AttriumSourceUnmappedRows, eval_time: 5m, exp_alerts: []}
      - alertname: AttriumSourceUnmappedRows
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a, source: app}
            exp_annotations:
              summary: Rows of a followed database cannot be mapped, and deny. GET /v1/sources/NAME lists them.

  # The clock starts at 0, so this certificate has 14 days left at minute 10. It is replaced at minute 31.
  - interval: 1m
    input_series:
      - series: 'attrium_certificate_expiry_timestamp_seconds{instance="a",listener="server"}'
        values: 1210200x30 7776000x10
    alert_rule_test:
      - {alertname: AttriumCertificateExpiring, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumCertificateExpiring
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a, listener: server}
            exp_annotations:
              summary: The certificate in force expires within 14 days. Replace its files, which needs no restart.
      - {alertname: AttriumCertificateExpiring, eval_time: 32m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'attrium_settings_broken{instance="a"}'
        values: 0x6 1x2 0 1x20
    alert_rule_test:
      - {alertname: AttriumSettingsRefused, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumSettingsRefused
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a}
            exp_annotations:
              summary: attrium.toml or a file that it names is refused, and earlier settings are in force. The log says why.

  # Instance b is restarted after half an hour.
  - interval: 1m
    input_series:
      - series: 'attrium_settings_restart_needed{instance="a"}'
        values: 0x4 1x70
      - series: 'attrium_settings_restart_needed{instance="b"}'
        values: 0x4 1x30 0x40
    alert_rule_test:
      - {alertname: AttriumRestartNeeded, eval_time: 60m, exp_alerts: []}
      - alertname: AttriumRestartNeeded
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: ticket, instance: a}
            exp_annotations:
              summary: A changed setting has waited an hour for this process to restart. The log names it.

  - interval: 1m
    input_series:
      - series: 'attrium_policy_set_missing{instance="a"}'
        values: 0x8 1 0 1x20
    alert_rule_test:
      - {alertname: AttriumPolicySetMissing, eval_time: 9m, exp_alerts: []}
      - alertname: AttriumPolicySetMissing
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: page, instance: a}
            exp_annotations:
              summary: This sidecar lacks the published policies, and denies. `attrium status` says why.

  # At minute 16, sidecar a takes a new set and b does not. A shadow set, a folder and another fleet never count.
  - interval: 1m
    input_series:
      - series: 'attrium_policy_set_info{fleet="one",instance="a",kind="live",source="authority",digest="old"}'
        values: 1x15 stale
      - series: 'attrium_policy_set_info{fleet="one",instance="a",kind="live",source="authority",digest="new"}'
        values: _x16 1x15
      - series: 'attrium_policy_set_info{fleet="one",instance="b",kind="live",source="authority",digest="old"}'
        values: 1x30
      - series: 'attrium_policy_set_info{fleet="one",instance="b",kind="shadow",source="authority",digest="tried"}'
        values: 1x30
      - series: 'attrium_policy_set_info{fleet="one",instance="c",kind="live",source="folder",digest="local"}'
        values: 1x30
      - series: 'attrium_policy_set_info{fleet="two",instance="d",kind="live",source="authority",digest="other"}'
        values: 1x30
    alert_rule_test:
      - {alertname: AttriumPolicySetsDiffer, eval_time: 15m, exp_alerts: []}
      - {alertname: AttriumPolicySetsDiffer, eval_time: 24m, exp_alerts: []}
      - alertname: AttriumPolicySetsDiffer
        eval_time: 29m
        exp_alerts:
          - exp_labels: {severity: ticket, fleet: one}
            exp_annotations:
              summary: Sidecars that follow the authority hold different policies. `attrium status` lists them.
