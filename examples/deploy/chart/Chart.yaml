apiVersion: v2
name: attrium
description: Attrium's authority replicas on PostgreSQL, and its sidecar for an application's pod
type: application
version: 0.1.0
appVersion: 0.1.0
# Native sidecars are on by default from 1.29, and the example's `preStop.sleep` from 1.30.
kubeVersion: ">=1.30.0-0"
