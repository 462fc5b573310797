"""Runs scim2-tester, and prints each check's status. Usage: scim_tester.py URL TOKEN"""

import sys

from httpx2 import Client
from scim2_client.engines.httpx2 import SyncSCIMClient
from scim2_tester import check_server

http = Client(
    base_url=sys.argv[1], headers={"Authorization": f"Bearer {sys.argv[2]}"}, trust_env=False, timeout=60
)
for result in check_server(SyncSCIMClient(http), seed=1):
    print(result.status.name, result.id, " ".join(str(result.reason).split()))
