//! The table of routes. A handler's types both parse its request and describe it in OpenAPI, so the
//! description cannot drift from the code.

use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use hyper::body::Bytes;
use hyper::http::request::Parts;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::control::Control;
use super::retries::KEY_HEADER;
use crate::api::{Code, Error, LunName, SnapshotName, VolumeName, check_name};
use crate::service::Service;

pub const JSON: &str = "application/json";
const BYTES: &str = "application/octet-stream";

/// A media type, and a body of that type.
pub type Reply = (&'static str, Bytes);

/// What one request acts on.
pub struct Call {
    pub control: Rc<Control>,
    /// It records changes under the request's key.
    pub service: Service,
}

/// What the path names.
pub trait Subject: Sized + 'static {
    fn parse(text: &str, control: &Control) -> Result<Self, Error>;
}

/// It may be faulted, or not yet imported.
pub struct PoolName(pub String);

impl Subject for () {
    fn parse(_: &str, _: &Control) -> Result<(), Error> {
        Ok(())
    }
}

impl Subject for PoolName {
    fn parse(text: &str, _: &Control) -> Result<PoolName, Error> {
        check_name("pool", text).map(|()| PoolName(text.into()))
    }
}

pub struct GroupName(pub String);

impl Subject for GroupName {
    fn parse(text: &str, _: &Control) -> Result<GroupName, Error> {
        check_name("group", text).map(|()| GroupName(text.into()))
    }
}

macro_rules! in_open_pools {
    ($($name:ty),+) => {$(
        impl Subject for $name {
            fn parse(text: &str, control: &Control) -> Result<$name, Error> {
                // Many clients escape the '@'.
                let name: $name = text.replacen("%40", "@", 1).parse()?;
                control.check_reachable(&name.pool).map(|()| name)
            }
        }
    )+};
}
in_open_pools!(VolumeName, LunName, SnapshotName);

/// What the query and the body hold.
pub trait Input: Sized + 'static {
    fn take(query: &str, body: Bytes) -> Result<Self, Error>;

    fn describe(schemas: &mut SchemaGenerator, operation: &mut Value);
}

pub struct Json<T>(pub T);
pub struct Query<T>(pub T);
/// A body that is not JSON.
pub struct Raw(pub Bytes);

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

fn from_query<T: DeserializeOwned>(query: &str) -> Result<T, Error> {
    serde_urlencoded::from_str(query)
        .map_err(|error| Code::Invalid.error(format!("the request's query is wrong: {error}")))
}

fn from_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(body)
        .map_err(|error| Code::Invalid.error(format!("the request's JSON is wrong: {error}")))
}

impl Input for () {
    fn take(query: &str, body: Bytes) -> Result<(), Error> {
        from_query::<Nothing>(query)?;
        if body.is_empty() { Ok(()) } else { from_body::<Nothing>(&body).map(drop) }
    }

    fn describe(_: &mut SchemaGenerator, _: &mut Value) {}
}

impl<T: DeserializeOwned + JsonSchema + 'static> Input for Json<T> {
    fn take(query: &str, body: Bytes) -> Result<Json<T>, Error> {
        from_query::<Nothing>(query).and_then(|_| from_body(&body)).map(Json)
    }

    fn describe(schemas: &mut SchemaGenerator, operation: &mut Value) {
        let content = json!({JSON: {"schema": schemas.subschema_for::<T>()}});
        operation["requestBody"] = json!({"required": true, "content": content});
    }
}

impl<T: DeserializeOwned + JsonSchema + 'static> Input for Query<T> {
    fn take(query: &str, body: Bytes) -> Result<Query<T>, Error> {
        <()>::take("", body).and_then(|()| from_query(query)).map(Query)
    }

    fn describe(schemas: &mut SchemaGenerator, operation: &mut Value) {
        let object = T::json_schema(schemas).to_value();
        for (name, schema) in object["properties"].as_object().expect("a query is a struct") {
            let required =
                object["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
            let key = json!({"name": name, "in": "query", "required": required, "schema": schema});
            add_parameter(operation, key);
        }
    }
}

impl<T: DeserializeOwned + JsonSchema + 'static> Input for (Query<T>, Raw) {
    fn take(query: &str, body: Bytes) -> Result<Self, Error> {
        Ok((Query(from_query(query)?), Raw(body)))
    }

    fn describe(schemas: &mut SchemaGenerator, operation: &mut Value) {
        Query::<T>::describe(schemas, operation);
        operation["requestBody"] = json!({"required": true, "content": Raw::content(schemas)});
    }
}

fn add_parameter(operation: &mut Value, parameter: Value) {
    operation["parameters"].as_array_mut().expect("it begins as a list").push(parameter);
}

pub trait Output {
    fn reply(self) -> Result<Reply, Error>;

    fn content(schemas: &mut SchemaGenerator) -> Value;
}

impl<T: Serialize + JsonSchema> Output for T {
    fn reply(self) -> Result<Reply, Error> {
        let text = serde_json::to_string(&self).map_err(|it| Code::Failed.error(it.to_string()))?;
        Ok((JSON, (text + "\n").into()))
    }

    fn content(schemas: &mut SchemaGenerator) -> Value {
        json!({JSON: {"schema": schemas.subschema_for::<T>()}})
    }
}

impl Output for Raw {
    fn reply(self) -> Result<Reply, Error> {
        Ok((BYTES, self.0))
    }

    fn content(_: &mut SchemaGenerator) -> Value {
        json!({BYTES: {}})
    }
}

type Handler = dyn Fn(Call, &str, &str, Bytes) -> Result<Answer, Error>;
type Answer = LocalBoxFuture<'static, Result<Reply, Error>>;

struct Route {
    method: &'static str,
    path: &'static str,
    id: &'static str,
    summary: &'static str,
    input: fn(&mut SchemaGenerator, &mut Value),
    output: fn(&mut SchemaGenerator) -> Value,
    handler: Box<Handler>,
}

impl Route {
    /// What `path` has in place of this route's parameters, which are side by side.
    fn subject<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.path.find('{').zip(self.path.rfind('}')) {
            Some((first, last)) => {
                path.strip_prefix(&self.path[..first])?.strip_suffix(&self.path[last + 1..])
            }
            None => (path == self.path).then_some(""),
        }
    }

    fn describe(&self, schemas: &mut SchemaGenerator) -> Value {
        let mut operation = json!({
            "operationId": self.id,
            "summary": self.summary,
            "parameters": [],
            "responses": {
                "200": {"description": "Success", "content": (self.output)(schemas)},
                "default": {"description": "A refusal", "content": Error::content(schemas)},
            },
        });
        let text = json!({"type": "string"});
        for (name, _) in self.path.split('{').filter_map(|part| part.split_once('}')) {
            let part = json!({"name": name, "in": "path", "required": true, "schema": text});
            add_parameter(&mut operation, part);
        }
        if self.method != "GET" {
            add_parameter(
                &mut operation,
                json!({"name": KEY_HEADER, "in": "header", "schema": text}),
            );
        }
        (self.input)(schemas, &mut operation);
        operation
    }
}

#[derive(Default)]
pub struct Router(Vec<Route>);

impl Router {
    /// `line` is a method, a path, a name for the operation, and then its summary.
    pub fn add<S: Subject, I: Input, O: Output>(
        &mut self,
        line: &'static str,
        handler: impl AsyncFnOnce(Call, S, I) -> Result<O, Error> + Copy + 'static,
    ) {
        let [method, path, id, summary] = line.splitn(4, ' ').collect::<Vec<_>>()[..] else {
            panic!("the route {line:?} lacks a part");
        };
        let handler: Box<Handler> = Box::new(move |call, subject, query, body| {
            let (subject, input) = (S::parse(subject, &call.control)?, I::take(query, body)?);
            Ok(Box::pin(async move { handler(call, subject, input).await?.reply() }))
        });
        let (id, input, output) = (id.trim_end_matches(':'), I::describe, O::content);
        self.0.push(Route { method, path, id, summary, input, output, handler });
    }

    pub async fn answer(&self, call: Call, head: &Parts, body: Bytes) -> Result<Reply, Error> {
        let Parts { method, uri, .. } = head;
        let candidates = self.0.iter().filter(|route| route.method == method);
        let matches = candidates.filter_map(|route| Some((route, route.subject(uri.path())?)));
        let Some((route, subject)) = matches.min_by_key(|(_, subject)| subject.len()) else {
            return Err(Code::NotFound
                .error(format!("there is no route {method} {uri}: see GET /v1/openapi.json")));
        };
        (route.handler)(call, subject, uri.query().unwrap_or_default(), body)?.await
    }

    /// An OpenAPI 3.1 document.
    pub fn describe(&self) -> Value {
        let mut settings = SchemaSettings::draft2020_12();
        settings.definitions_path = "/components/schemas".into();
        let (mut schemas, mut paths) = (settings.into_generator(), json!({}));
        for route in &self.0 {
            paths[route.path][route.method.to_lowercase()] = route.describe(&mut schemas);
        }
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Stroop",
                "version": env!("CARGO_PKG_VERSION"),
                "description": "HTTP/1.1 on the Unix socket DIR/control.sock. Where a LUN is only \
                                read or exported, its name may end in @SNAPSHOT. A group's name \
                                stands for both {pool} and {volume}, as one part of the path.",
            },
            "paths": paths,
            "components": {"schemas": schemas.take_definitions(true)},
        })
    }
}
