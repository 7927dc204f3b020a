"""A replica's TLS certificate: self-signed, and only a carrier for its listed key."""

import datetime
import ssl
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fides_bft.base import crypto, versions


def listener_context(identity: crypto.Signer, private_folder: Path) -> ssl.SSLContext:
    key = Ed25519PrivateKey.from_private_bytes(identity.secret)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "fides")])
    always = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 12, 31)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *always).sign(key, None)
    pem = serialization.Encoding.PEM
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.num_tickets = 0
    context.set_alpn_protocols(list(versions.ALPN))
    # The ssl module reads keys only from files.
    with tempfile.NamedTemporaryFile(dir=private_folder, prefix="tls-") as file:
        file.write(certificate.public_bytes(pem))
        file.write(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        file.flush()
        context.load_cert_chain(file.name)
    return context
