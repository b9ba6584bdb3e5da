//! The API of release 0.1.0, under its names of that time, as a program that only has to compile.
//!
//! It has every item that was public and not hidden from the docs. If it no longer compiles, a change
//! has broken programs that were written against the release. Add to it, and leave what is there as it is.

#![allow(deprecated, reason = "a renamed item has to keep its former name")]
#![allow(dead_code, reason = "nothing here is called")]

use std::{
    collections::{BTreeMap, HashSet},
    error::Error as StdError,
    fmt::{Debug, Display},
    fs::File,
    future::Pending,
    hash::Hash,
    io,
    net::SocketAddr,
    num::NonZeroU32,
    ops::Range,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

fn any<T>() -> T {
    unreachable!("this program is never run")
}

/// Calls each function with arguments of these types. Its result must have the type after the arrow,
/// and its future, if it has one, must be `Send`.
macro_rules! functions {
    ($($($path:ident)::+ ($($argument:ty),*) $(.$wait:ident)? -> $result:ty;)*) => {$(
        const _: () = {
            // The parameter lends its lifetime to a result that is a reference.
            async fn call(_: &()) -> $result {
                $($path)::+($(any::<$argument>()),*) $(.$wait)?
            }
            fn is_send() -> impl Send {
                call(&())
            }
        };
    )*};
}

/// Takes each struct apart. Unless its list ends in `; ..`, it must not get further fields.
macro_rules! structs {
    ($($name:ident { $($field:ident: $kind:ty),* $(; $rest:tt)? })*) => {$(
        const _: fn($name) = |$name { $($field,)* $($rest)? }| {
            $(let _: $kind = $field;)*
        };
    )*};
}

/// Builds and matches each variant. Unless an enum's list ends in `; _`, it must not get further variants.
macro_rules! enums {
    ($($name:ident {
        $($variant:ident $(($($item:ty),*))? $({ $($field:ident: $kind:ty),* })?),* $(; $rest:tt)?
    })*) => {$(
        const _: fn($name) = |value| {
            $(let _: $name = $name::$variant $(($(any::<$item>()),*))? $({ $($field: any::<$kind>()),* })?;)*
            match value {
                $($name::$variant { .. } => {})*
                $($rest => {})?
            }
        };
    )*};
}

/// Requires each type to implement these traits, and to be `Send` and `Sync`.
macro_rules! traits {
    ($($name:ty: $($bound:path),*;)*) => {$(
        const _: fn() = || {
            fn implements<T: Send + Sync $(+ $bound)*>() {}
            implements::<$name>();
        };
    )*};
}

mod chain;
mod codec;
mod gateway;
mod light;
mod network;
