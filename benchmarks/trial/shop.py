"""The trial's application: Flask before PostgreSQL. With SLOWER=1, a product page makes extra queries."""

import os
import time

from flask import Flask, g, render_template_string, request
from prometheus_client import CollectorRegistry, Histogram, generate_latest, multiprocess
from psycopg_pool import ConnectionPool

SCHEMA = """
create table products as select n as id, md5(n::text) as name, n % 40 as category, 1000000 as stock
    from generate_series(1, 20000) n;
create table reviews as select n as id, 1 + n % 20000 as product, n % 5 as stars, md5(n::text) as body
    from generate_series(1, 200000) n;
create table orders (id serial, product int);
create unique index on products (id); create index on reviews (product);
create index on reviews (id); analyze;
"""
PAGE = "<h1>{{ title }}</h1>{% for row in rows %}<p>{{ row | join(' ') }}</p>{% endfor %}"

app = Flask(__name__)
pool = ConnectionPool(os.environ.get("DATABASE", ""), min_size=3, open="DATABASE" in os.environ)
seconds = Histogram("http_request_duration_seconds", "Time in the application", ["handler", "method", "code"])


@app.before_request
def start() -> None:
    g.start = time.perf_counter()


@app.after_request
def observe(response):
    if request.path != "/metrics":
        seconds.labels(request.endpoint, request.method, response.status_code).observe(
            time.perf_counter() - g.start
        )
    return response


@app.get("/product/<int:number>")
def product(number: int) -> str:
    with pool.connection() as db:
        (name,) = db.execute("select name from products where id = %s", [number]).fetchone()
        rows = db.execute("select id, stars, body from reviews where product = %s", [number]).fetchall()
        if os.environ.get("SLOWER"):
            rows = [
                db.execute("select id, stars, body from reviews where id = %s", row[:1]).fetchone()
                for row in rows
            ]
    return render_template_string(PAGE, title=name, rows=rows)


@app.get("/search")
def search() -> str:
    with pool.connection() as db:
        query = "select id, name from products where name ilike %s order by name limit 30"
        rows = db.execute(query, [f"%{request.args['q']}%"]).fetchall()
    return render_template_string(PAGE, title="Results", rows=rows)


@app.post("/order/<int:number>")
def order(number: int) -> str:
    with pool.connection() as db:
        db.execute("update products set stock = stock - 1 where id = %s", [1 + number % 3])
        db.execute("insert into orders (product) values (%s)", [number])
    return "ordered"


@app.get("/metrics")
def metrics():
    multiprocess.MultiProcessCollector(registry := CollectorRegistry())
    return generate_latest(registry), {"Content-Type": "text/plain; version=0.0.4"}
