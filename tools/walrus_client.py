"""Tests a gateway with walrus-python: walrus_client.py URL FILE. Prints the file's ID."""

import sys
from pathlib import Path

from walrus import WalrusAPIError, WalrusClient

url, path = sys.argv[1:]
client = WalrusClient(publisher_base_url=url, aggregator_base_url=url)
data = Path(path).read_bytes()

stored = client.put_blob(data, epochs=2, deletable=True, encoding_type="RS2")
blob = stored["newlyCreated"]["blobObject"]
assert (blob["size"], blob["storage"]["endEpoch"]) == (len(data), 3), blob
blob_id = blob["blobId"]
with open(path, "rb") as stream:
    again = [
        client.put_blob_from_file(path, send_object_to="0x" + "12" * 20),
        client.put_blob_from_stream(stream),
    ]
assert all(one["newlyCreated"]["blobObject"]["blobId"] == blob_id for one in again)

assert client.get_blob(blob_id) == data
assert client.get_blob_by_object_id(blob["id"]) == data
assert client.get_blob_as_stream(blob_id).read() == data
client.get_blob_as_file(blob_id, "copy")
assert Path("copy").read_bytes() == data
assert client.get_blob_metadata(blob_id)["etag"] == f'"{blob_id}"'

try:
    client.get_blob("A" * 43)
    sys.exit("a blob that was never stored was read")
except WalrusAPIError as error:
    assert (error.code, error.status) == (404, "NOT_FOUND"), error
print(blob_id)
