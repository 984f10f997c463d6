"""Prints a stored object, from the metadata in PostgreSQL and the files of the nodes, with no code of Tamarack's.

It follows docs/internals/formats.md, and so shows that the document is enough. It cannot read sled or decode parity:
the cluster must have run with TAMARACK_SPILL_ABOVE=0, and every data shard must be there.
"""

import argparse
import base64
import importlib
import io
import re
import struct
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

PROTO = Path(__file__).resolve().parents[2] / "proto"
HELD_BY_NODES = 1
ONES = 2**64 - 1
CRC_TABLE = [reduce(lambda c, _: c >> 1 ^ (c & 1) * 0x9A6C9329AC4BC9B5, range(8), byte) for byte in range(256)]
POWERS = [reduce(lambda p, _: p << 1 ^ (p >> 7) * 0x11D, range(n), 1) for n in range(255)]


def crc64(data: bytes) -> int:
    return reduce(lambda crc, byte: CRC_TABLE[crc & 255 ^ byte] ^ crc >> 8, data, ONES) ^ ONES


def hkdf(key: bytes, salt: bytes | None, info: bytes) -> bytes:
    return HKDF(SHA256(), 32, salt, info).derive(key)


def gcm(key: bytes, nonce: bytes, stored: bytes, what: str) -> bytes:
    try:
        return AESGCM(key).decrypt(nonce, stored, None)
    except InvalidTag:
        raise ValueError(f"cannot decrypt {what}") from None


def interpolate(shares: dict[int, bytes]) -> bytes:
    log, secret = POWERS.index, bytes(32)
    for x, values in shares.items():
        weight = sum(log(other) - log(other ^ x) for other in shares if other != x)
        secret = bytes(s ^ (v and POWERS[(log(v) + weight) % 255]) for s, v in zip(secret, values, strict=True))
    return secret


class Store:
    def __init__(self, database: str, nodes: list[Path]) -> None:
        with tempfile.TemporaryDirectory() as out:
            protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO}", f"--python_out={out}"]
            subprocess.run([*protoc, *PROTO.rglob("*.proto")], check=True)
            sys.path.insert(0, out)
            self.messages = importlib.import_module("tamarack.store.v1.records_pb2")
        # One query, so that the records agree with each other while the cluster runs.
        query = "select encode(key, 'hex'), encode(value, 'hex') from tamarack_records"
        rows = subprocess.run(["psql", "-XAtc", query, database], stdout=subprocess.PIPE, text=True, check=False)
        if rows.returncode:
            raise ValueError("psql could not read the metadata")
        self.records = {bytes.fromhex(k): bytes.fromhex(v) for k, v in re.findall(r"(\w+)\|(\w*)", rows.stdout)}
        # Holes and dead entries lie between the live ones, so this takes all that look like one. Checksums decide.
        self.entries: dict[bytes, list[tuple[int, memoryview]]] = defaultdict(list)
        for file in (path.read_bytes() for node in nodes for path in node.glob("segments/*.seg")):
            for header in re.finditer(rb"TMK(?=([\1-\3].{13}))", file, re.DOTALL):
                version, key_length, length, checksum = struct.unpack(">BBIQ", header[1])
                start = key_end = header.end(1) + key_length
                start += 8 * -(-length // 4096) if version >= 2 else 0
                start += 2 + int.from_bytes(file[key_end : key_end + 2]) if version == 3 else 0
                self.entries[file[header.end(1) : key_end]].append((checksum, memoryview(file)[start : start + length]))

    def record(self, kind: str, key: bytes) -> Any:
        if key not in self.records:
            raise ValueError(f"the metadata has no {kind} under {key!r}")
        return getattr(self.messages, kind).FromString(self.records[key][1:])

    def shard(self, group: int, slot: int, stripe: bytes, checksum: int) -> bytes:
        for _, shard in self.entries[struct.pack(">IB", group, slot) + stripe]:
            if crc64(bytes(shard)) == checksum:
                return bytes(shard)
        raise ValueError(f"no segment file has a sound shard for group {group}, slot {slot}, stripe {stripe.hex()}")

    def extent(self, extent: Any) -> bytes:
        profile = self.record("PoolRecord", b"P" + extent.pool.to_bytes(4)).profile
        slots = [rack * profile.width + i for rack in range(profile.data_racks) for i in range(profile.locality)]
        index, skip = divmod(extent.offset, extent.stripe_bytes) if extent.stripe_bytes else (0, extent.offset)
        data = bytearray()
        while len(data) < skip + extent.length:
            turn = extent.first_group + index
            group = extent.pool + (turn % extent.group_count if extent.group_count else turn)
            stripe = struct.pack(">QQI", extent.session, extent.sequence, index)
            record = self.record("StripeRecord", b"S" + group.to_bytes(4) + stripe)
            data += b"".join(self.shard(group, slot, stripe, record.checksums[slot]) for slot in slots)[: record.length]
            index += 1
        return bytes(data[skip : skip + extent.length])

    def master_key(self, keyring: Any, key_file: Path | None) -> bytes:
        if keyring.holder == HELD_BY_NODES:
            found = self.entries[struct.pack(">IBQ", 0, 4, keyring.master)]
            deposits = [self.messages.Deposit.FromString(d[1:]) for checksum, d in found if crc64(bytes(d)) == checksum]
            shares = {deposit.share[0]: deposit.share[1:] for deposit in deposits if deposit.share}
            if len(shares) < keyring.threshold:
                raise ValueError(f"the master key takes {keyring.threshold} shares, and these nodes have {len(shares)}")
            return interpolate(dict(list(shares.items())[: keyring.threshold]))
        for line in key_file.read_text().split() if key_file else []:
            with suppress(ValueError):
                key = bytes.fromhex(line) if len(line) == 64 else base64.b64decode(line)
                return gcm(key, keyring.wrapped_master[:12], keyring.wrapped_master[12:], "the master key")
        raise ValueError("the nodes do not hold the master key, and no key of --master-key-file opens it")

    def data_keys(self, key_file: Path | None) -> dict[int, bytes]:
        keyring = self.record("KeyringRecord", b"kring")
        contents = gcm(self.master_key(keyring, key_file), keyring.contents[:12], keyring.contents[12:], "the keyring")
        return {0: b""} | {key.id: key.secret for key in self.messages.KeyringContents.FromString(contents).keys}


def object_key(encryption: Any, keys: dict[int, bytes]) -> bytes:
    if not {encryption.cluster_key, encryption.named_key} <= keys.keys():
        raise ValueError("the keyring lacks the object's key, which may have been destroyed")
    return hkdf(keys[encryption.cluster_key] + keys[encryption.named_key], encryption.seed, b"tamarack object")


def decrypt(store: Store, record: Any, keys: dict[int, bytes], customer_key: bytes) -> bytes:
    own, expected = record.encryption, record.crc64
    if not own.customer_check:
        customer_key = b""
    elif hkdf(customer_key, own.customer_check[:16], b"tamarack check")[:16] != own.customer_check[16:]:
        raise ValueError("the object is under SSE-C, and --customer-key is missing or wrong")
    if record.HasField("encryption"):
        digests = gcm(hkdf(object_key(own, keys), None, b"tamarack digests"), bytes(12), own.digests, "the digests")
        expected = store.messages.Digests.FromString(digests).crc64
    stored, plain = io.BytesIO(b"".join(map(store.extent, record.extents))), bytearray()
    for run in record.parts if own.by_part else [record]:
        if not run.HasField("encryption"):
            plain += stored.read(run.size)
            continue
        key = hkdf(object_key(run.encryption, keys) + customer_key, None, b"tamarack frames")
        frame = run.encryption.frame_bytes or 65536
        for number, left in enumerate(range(run.size, 0, -frame)):
            nonce = struct.pack(">QI", number, left <= frame)
            plain += gcm(key, nonce, stored.read(min(left, frame) + 16), f"frame {number}")
    if crc64(bytes(plain)) != expected:
        raise ValueError("the bytes do not have the object's checksum")
    return bytes(plain)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", required=True, metavar="POSTGRES_URL")
    parser.add_argument("--master-key-file", type=Path, metavar="FILE")
    parser.add_argument("--customer-key", type=bytes.fromhex, default=b"", metavar="HEX")
    parser.add_argument("bucket", metavar="BUCKET")
    parser.add_argument("key", metavar="KEY")
    parser.add_argument("nodes", type=Path, nargs="+", metavar="NODE_DIR")
    args = parser.parse_args()
    try:
        store = Store(args.database, args.nodes)
        record = store.record("ObjectRecord", f"O{args.bucket}\0{args.key}".encode())
        sys.stdout.buffer.write(decrypt(store, record, store.data_keys(args.master_key_file), args.customer_key))
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
