import pyarrow as pa
import pytest

from oplaws.readers.parsing.routes import routes


@pytest.mark.parametrize(
    ("request_line", "route"),
    [
        ("GET /users/17/orders/4?page=2 HTTP/1.1", "GET /users/{id}/orders/{id}"),
        ("PUT /a/123E4567-e89b-12d3-a456-426614174000 HTTP/2.0", "PUT /a/{id}"),
        ("GET /commit/3f9c2ab HTTP/1.1", "GET /commit/{id}"),
        ("GET /blobs/sha256:0123456789abcdef0123 HTTP/1.1", "GET /blobs/{id}"),
        ("GET /orders/ORD-20931/2026-03-02", "GET /orders/{id}/{id}"),
        ("GET /keys/01ARZ3NDEKTSV4RRFFQ69G5FAV", "GET /keys/{id}"),
        ("GET /people/ann%40example.com", "GET /people/{id}"),
        ("GET /img/17.jpg", "GET /img/{id}.jpg"),
        ("GET /app.3f9c2ab1.js", "GET /app.{id}.js"),
        ("GET /cart;jsessionid=A1", "GET /cart"),
        ("GET https://example.com", "GET /"),
        ("GET /api/v2/oauth2/s3/facade/café", "GET /api/v2/oauth2/s3/facade/café"),
        ("OPTIONS * HTTP/1.0", "OPTIONS *"),
        ("/users/17?a b", "/users/{id}"),
        ("\\x16\\x03", "(malformed)"),
        ("", "(malformed)"),
        (None, None),
    ],
)
def test_identifiers_fold_and_names_stay(request_line, route):
    assert routes(pa.array(["GET /", request_line, "GET /"])).to_pylist() == ["GET /", route, "GET /"]
