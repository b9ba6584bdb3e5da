//! Sites, which are packed folders under names that also make host names.
//!
//! A name holds only the newest ID. So each version's root gets an attribute with the site's name, the version's
//! number, and the ID that it has replaced. That needs none of the chain's old logs, and a version is forgotten when its term ends.

use std::{collections::BTreeMap, fmt, str::FromStr};

use data_encoding::BASE32_NOPAD;
use floe_chain::{BlobState, Name, NameRecord, QualifiedName};
use floe_codec::AnyId;
use floe_proto::{Address, Epoch};

use super::{
    FileTree, ObjectErrorKind, Objects, OwnedObject, SkipReason, StoredObject, error::unsuitable,
};
use crate::{Error, StoreOptions};

/// The start of the key of that attribute.
const ATTRIBUTE: &str = "floe-site/";
/// A label of a host name has 63 bytes, of which the owner and a hyphen take 33.
const MAX_NAME_LEN: usize = 30;

/// The name of a site. It has up to 30 lower-case letters, digits and hyphens, and a hyphen at neither end.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SiteName(Name);

impl FromStr for SiteName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_label = text.len() <= MAX_NAME_LEN
            && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
            && text.trim_matches('-') == text;
        text.parse().ok().filter(|_| is_label).map(Self).ok_or_else(|| {
            unsuitable("a site's name becomes a part of its host name; give up to 30 lower-case letters and digits, with hyphens between them")
        })
    }
}

impl fmt::Display for SiteName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl SiteName {
    /// The first label of the site's host name. One label is all that a wildcard certificate covers.
    pub fn label(&self, owner: Address) -> String {
        format!("{self}-{}", BASE32_NOPAD.encode(owner.as_slice()).to_ascii_lowercase())
    }

    /// The name that such a label stands for.
    pub fn from_label(label: &str) -> Option<QualifiedName> {
        let (name, owner) = label.rsplit_once('-')?;
        let owner = BASE32_NOPAD.decode(owner.to_ascii_uppercase().as_bytes()).ok()?;
        let name: Self = name.to_ascii_lowercase().parse().ok()?;
        Some(QualifiedName { owner: Address::try_from(&owner[..]).ok()?, name: name.0 })
    }
}

/// A version of a site that is still stored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SiteVersion {
    /// The version of the name at which it was published. A folder that was given the name by other means has none.
    pub number: Option<u64>,
    /// Its folder.
    pub id: AnyId,
    /// The bytes of its files, if its root could be read.
    pub size: Option<u64>,
    /// The epoch in which the first of its blobs ends.
    pub end_epoch: Epoch,
    /// The version that was served when it was published.
    replaced: Option<AnyId>,
}

/// One of the wallet's sites.
#[derive(Debug, Clone)]
pub struct Site {
    /// Its name.
    pub name: SiteName,
    /// What the name points at, which may have expired.
    pub id: AnyId,
    /// The newest comes first.
    pub versions: Vec<SiteVersion>,
    name_version: u64,
}

impl Site {
    /// The version that is served, unless the wallet no longer stores it.
    pub fn current(&self) -> Option<&SiteVersion> {
        self.versions.iter().find(|version| version.id == self.id)
    }
}

/// A site whose next version is being stored.
#[derive(Debug)]
pub struct Publication {
    name: SiteName,
    before: NameRecord,
    /// The version that is served, if the wallet has all of it, and the epochs that it has left.
    parent: Option<AnyId>,
    epochs_left: u32,
}

impl Publication {
    /// Lengthens a term to that of the version that is served, so that a new version never makes the site end sooner.
    pub fn term(&self, mut options: StoreOptions) -> StoreOptions {
        options.epochs = options.epochs.max(self.epochs_left);
        options
    }

    /// Makes a tree share its unchanged bytes with `parent`, or else with the version that is served.
    ///
    /// All files are read. A build may give each the same time, and a page often changes without changing its size.
    pub fn prepare(&self, tree: FileTree, parent: Option<&AnyId>) -> Result<FileTree, Error> {
        parent
            .or(self.parent.as_ref())
            .into_iter()
            .try_fold(tree.reading_all(), FileTree::with_parent)
    }
}

impl Objects {
    async fn read_name(&self, name: &SiteName) -> Result<NameRecord, Error> {
        let account = self.client.account()?;
        Ok(account
            .chain()
            .name(&QualifiedName { owner: account.address(), name: name.0.clone() })
            .await?)
    }

    /// The end of the wallet's term for a folder's root. It fails if the wallet lacks that or any of its packs.
    async fn end_of_whole(&self, id: &AnyId) -> Result<Epoch, Error> {
        let end = self.client.longest_registration(id.blob()).await?.end_epoch;
        self.client.ending_before(self.client.parts_of(id).await?, end).await.map(|_| end)
    }

    /// Looks at a name before anything is stored for it.
    #[doc(hidden)]
    pub async fn begin_publication(&self, name: SiteName) -> Result<Publication, Error> {
        let before = self.read_name(&name).await?;
        let (parent, epochs_left) = match &before.id {
            None => (None, 0),
            Some(id @ AnyId::Packed(_)) => match self.end_of_whole(id).await {
                Ok(end) => (
                    Some(id.clone()),
                    end.0.saturating_sub(self.client.chain()?.clock().await?.epoch.0),
                ),
                Err(Error::NotFound { .. } | Error::NotOwner(_)) => (None, 0),
                Err(error) => return Err(error),
            },
            Some(_) => {
                return Err(unsuitable(format_args!(
                    "the name {name} points at something that is no site; choose another, or free it with `floe name remove {name}`"
                )));
            }
        };
        Ok(Publication { name, before, parent, epochs_left })
    }

    /// Switches the site to a folder that has been stored, and returns the name's version. It fails if the name has
    /// been changed since the publication began.
    #[doc(hidden)]
    pub async fn finish_publication(
        &self,
        publication: Publication,
        folder: &StoredObject,
    ) -> Result<u64, Error> {
        use SkipReason::{Changed, Unreadable, Vanished};
        let (Publication { name, before, .. }, id) = (publication, &folder.id);
        if let Some((path, reason)) = folder
            .skipped
            .iter()
            .find(|(_, reason)| matches!(reason, Changed | Unreadable | Vanished))
        {
            return Err(ObjectErrorKind::Changed.because(format_args!(
                "{} is not in it as it should be ({}); mend that or --exclude it, and publish again", path.display(), reason.name()
            )));
        } else if folder.file_count == 0 {
            return Err(unsuitable(
                "it has no files; publish the folder that the site is built into",
            ));
        } else if before.id.as_ref() == Some(id) {
            return Ok(before.version);
        }
        let (account, key, number) =
            (self.client.account()?, format!("{ATTRIBUTE}{name}"), before.version + 1);
        let mark = async |value: String| {
            self.client.set_attributes(id.blob(), &[(key.clone(), value)]).await
        };
        let old = self
            .client
            .attributes(account.address(), id.blob())
            .await?
            .remove(&key)
            .unwrap_or_default();
        mark(format!("{number} {}", before.id.map(|id| id.to_string()).unwrap_or_default()))
            .await?;
        let switched = account.set_name(&name.0, id, before.version).await;
        // If another publication has won with another folder, this one was never served and is no version to go back to.
        if switched.as_ref().is_err_and(|error| error.revert().is_some())
            && self.read_name(&name).await?.id.as_ref() != Some(id)
        {
            mark(old).await?;
        }
        Ok(switched.map(|()| number)?)
    }

    /// The wallet's sites, in the order of their names.
    #[doc(hidden)]
    pub async fn sites(&self) -> Result<Vec<Site>, Error> {
        self.sites_among(&self.group(&self.registrations(false).await?).await).await
    }

    /// The same, for a caller who has the wallet's live objects already.
    #[doc(hidden)]
    pub async fn sites_among(&self, owned: &[OwnedObject]) -> Result<Vec<Site>, Error> {
        let account = self.client.account()?;
        let to_site = |(name, record): (Name, NameRecord)| {
            let (name, id) = (
                name.as_str().parse::<SiteName>().ok()?,
                record.id.filter(|id| matches!(id, AnyId::Packed(_)))?,
            );
            Some((
                name.to_string(),
                Site { name, id, versions: Vec::new(), name_version: record.version },
            ))
        };
        let mut sites = BTreeMap::from_iter(
            account.chain().names_of(account.address()).await?.into_iter().filter_map(to_site),
        );
        for object in owned {
            let own = object.registration;
            if sites.is_empty()
                || !matches!(object.id, AnyId::Packed(_))
                || own.state != BlobState::Certified
            {
                continue;
            } else if object.is_encrypted {
                sites.retain(|_, site| site.id != object.id);
                continue;
            }
            let attributes = self.client.attributes(own.owner, own.blob).await?;
            let end_epoch = object.end_epoch();
            for (name, site) in &mut sites {
                let mark = attributes
                    .get(&format!("{ATTRIBUTE}{name}"))
                    .and_then(|mark| mark.split_once(' '));
                let (number, replaced) = mark
                    .map_or((None, None), |(number, id)| (number.parse().ok(), id.parse().ok()));
                // A higher number is that of a publication which never got as far as the name.
                let number = number.filter(|number| *number <= site.name_version);
                if number.is_some() || site.id == object.id {
                    site.versions.push(SiteVersion {
                        number,
                        id: object.id.clone(),
                        size: object.size,
                        end_epoch,
                        replaced,
                    });
                }
            }
        }
        for site in sites.values_mut() {
            site.versions.sort_by_key(|version| u64::MAX - version.number.unwrap_or(u64::MAX));
        }
        Ok(sites.into_values().collect())
    }

    /// Points a site at the version with this number, or else at the one that the served version has replaced. If that is
    /// gone, it takes the newest that is older.
    #[doc(hidden)]
    pub async fn roll_back_site(
        &self,
        name: &SiteName,
        number: Option<u64>,
    ) -> Result<SiteVersion, Error> {
        let account = self.client.account()?;
        let site = self.sites().await?.into_iter().find(|site| site.name == *name);
        let site = site.ok_or_else(|| {
            Error::NoName(QualifiedName { owner: account.address(), name: name.0.clone() })
        })?;
        let served = site.versions.iter().position(|version| version.id == site.id);
        let older = &site.versions[served.map_or(0, |position| position + 1)..];
        let replaced = site.current().and_then(|current| current.replaced.as_ref());
        let wanted = match number {
            Some(_) => site.versions.iter().find(|version| version.number == number),
            None => older.iter().find(|version| Some(&version.id) == replaced).or(older.first()),
        };
        let wanted = wanted.ok_or_else(|| {
            let which =
                number.map_or("earlier version".into(), |number| format!("version {number}"));
            ObjectErrorKind::NoSuchPath.because(format_args!(
                "no {which} of {name} is stored; `floe site list` shows those that are"
            ))
        })?;
        // A version whose packs have expired would take the site down.
        self.end_of_whole(&wanted.id).await?;
        if wanted.id != site.id {
            account.set_name(&name.0, &wanted.id, site.name_version).await?;
        }
        Ok(wanted.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_and_its_owner_make_one_label_that_reads_back() {
        let owner = Address::repeat_byte(0xab);
        for name in ["a", "my-site-2", &"x".repeat(30)] {
            let label = name.parse::<SiteName>().unwrap().label(owner);
            assert!(label.len() <= 63);
            assert_eq!(
                SiteName::from_label(&label.to_uppercase()).unwrap().to_string(),
                format!("{owner}/{name}")
            );
            assert_eq!(
                [&label[..label.len() - 1], &label[name.len()..]].map(SiteName::from_label),
                [None, None]
            );
        }
        for name in ["", "-a", "a-", "A", "a.b", "a_b", "ö", &"x".repeat(31)] {
            assert!(name.parse::<SiteName>().is_err(), "{name}");
        }
    }
}
