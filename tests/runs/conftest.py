import os
import threading
import uuid
from dataclasses import dataclass, field

import pytest


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@dataclass
class Server:
    """moto's S3 on the loopback address. `fault(method, path)` may give a status to answer with instead."""

    application: object
    options: dict = field(default_factory=dict)
    fault: object = None

    def __call__(self, environ, start_response):
        status = self.fault and self.fault(environ["REQUEST_METHOD"], environ["PATH_INFO"])
        if not status:
            return self.application(environ, start_response)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start_response(status, [("Content-Type", "application/xml")])
        code, said = status.split()[1], environ.get("HTTP_AUTHORIZATION")  # servers do quote the request
        return [f"<Error><Code>{code}</Code><Message>{said}</Message></Error>".encode()]


@pytest.fixture(scope="module")
def s3_server():
    """No credential or setting of the user's is looked up, here or in a process that is started later."""
    from moto.server import create_backend_app
    from werkzeug.serving import WSGIRequestHandler, make_server

    class Silent(WSGIRequestHandler):
        def log(self, *arguments):
            pass

    server = Server(create_backend_app("s3"))
    listener = make_server("127.0.0.1", 0, server, threaded=True, request_handler=Silent)
    endpoint = f"http://127.0.0.1:{listener.server_port}"
    server.options = {"key": "MADEUPKEY", "secret": "made/up+secret", "endpoint_url": endpoint}
    server.options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.upper().endswith("_PROXY") or "AWS_" in name]:
            patch.delenv(name)
        settings = {"ACCESS_KEY_ID": "MADEUPKEY", "SECRET_ACCESS_KEY": "made/up+secret"}
        settings |= {"ENDPOINT_URL": endpoint, "EC2_METADATA_DISABLED": "true", "DEFAULT_REGION": "us-east-1"}
        settings |= {"CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        yield server
    listener.shutdown()
    listener.server_close()


@pytest.fixture
def bucket(s3_server):
    """The URL of a new bucket."""
    import s3fs

    name = uuid.uuid4().hex
    s3fs.S3FileSystem(**s3_server.options).mkdir(name)
    yield f"s3://{name}"
    s3_server.fault = None
