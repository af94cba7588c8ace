"""Starts one Synapse that federates over loopback with no DNS and no root.

It runs in its own folder, and takes its name and every server's federation port as arguments.
It ends when its standard input closes, so it cannot outlive whatever started it.
"""

import datetime
import json
import os
import shutil
import sqlite3
import sys
import threading

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

name, ports = sys.argv[1], json.loads(sys.argv[2])
# Taken now: by the end, another server may have removed it.
lab_folder = os.path.dirname(os.getcwd())


def end_with_parent():
    while os.read(0, 1):
        pass
    shutil.rmtree(lab_folder, ignore_errors=True)
    os._exit(0)


threading.Thread(target=end_with_parent, daemon=True).start()

key = ec.generate_private_key(ec.SECP256R1())
subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
today, month = datetime.datetime.now(datetime.timezone.utc), datetime.timedelta(days=30)
certificate = x509.CertificateBuilder(subject, subject, key.public_key(), 1, today - month, today + month)
pem = serialization.Encoding.PEM
with open("tls.pem", "wb") as file:
    file.write(certificate.sign(key, hashes.SHA256()).public_bytes(pem))
    file.write(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))

connect = sqlite3.connect


def connect_without_fsync(*arguments, **options):
    """The data is thrown away, and waiting for the disk would take most of a test's time."""
    connection = connect(*arguments, **options)
    connection.execute("PRAGMA synchronous = OFF")
    return connection


sqlite3.connect = connect_without_fsync

from synapse.http.federation import well_known_resolver  # noqa: E402


async def on_loopback(_resolver, server):
    address = f"127.0.0.1:{ports[server.decode()]}"
    return well_known_resolver.WellKnownLookupResult(delegated_server=address.encode())


well_known_resolver.WellKnownResolver.get_well_known = on_loopback

from synapse.app import homeserver  # noqa: E402
from synapse.federation.federation_server import FederationServer  # noqa: E402
from synapse.handlers.room_policy import RoomPolicyHandler  # noqa: E402
from twisted.web.proxy import ReverseProxyResource  # noqa: E402


async def ignore(*_):
    pass


if name == "leaky.test":
    FederationServer.check_server_matches_acl = ignore
if name in ("leaky.test", "evil.test"):
    RoomPolicyHandler._get_policy_server = ignore


class Front:
    """A module that stands in for the reverse proxy, and passes policy requests to the bot."""

    def __init__(self, config, api):
        path = "/_matrix/policy"
        api.register_web_resource(path, ReverseProxyResource("127.0.0.1", config["port"], path.encode()))


sys.argv[1:] = ["-c", "homeserver.yaml"]
homeserver.main()
