//! Listing, reading and restoring by path in any kind of folder. In quilts, a folder is what the names of files have in common.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    path::{Path, PathBuf},
};

use floe_codec::{AnyId, quilt::Entry};

use super::{
    Download, EntryKind, FileEntry, FolderEntry, ObjectErrorKind, Objects, Restored,
    error::unsuitable,
    hidden_names::has_hidden_names,
    packed::{no_such_path, path_steps},
    save::{names_folder, refuse_link},
};
use crate::{Error, names};

/// The files of quilts that are at or below a path, each with its size if that is known.
struct Selection {
    files: Vec<(FileEntry, Option<u64>)>,
    /// The number of steps in the path, unless it names one file.
    depth: Option<usize>,
}

impl Objects {
    async fn select(&self, id: &AnyId, path: &Path) -> Result<Selection, Error> {
        let patches = self.list_patches(id).await?;
        let mut files: Vec<(FileEntry, Option<u64>)> = match self.identities {
            Some(_) => self
                .reveal_names(patches)
                .await?
                .into_iter()
                .map(|(file, size)| (file, Some(size)))
                .collect(),
            None if has_hidden_names(&patches) => return Err(ObjectErrorKind::encrypted()),
            None => patches.into_iter().map(|file| (file, None)).collect(),
        };
        let steps = path_steps(path)?;
        let wanted = Vec::from_iter(steps.iter().map(|step| step.to_string_lossy())).join("/");
        if let Some(name) =
            names::find(files.iter().map(|(file, _)| &*file.name), &wanted).map(str::to_owned)
        {
            files.retain(|(file, _)| file.name == name);
            return Ok(Selection { files, depth: None });
        } else if !steps.is_empty() {
            let prefix = format!("{}/", names::composed(&wanted));
            files.retain(|(file, _)| names::composed(&file.name).starts_with(&prefix));
            if files.is_empty() {
                return Err(no_such_path(path));
            }
        }
        Ok(Selection { files, depth: Some(steps.len()) })
    }

    /// Passes what is in the folder at a path to `visit`, one level or all, until `visit` fails. For a file it passes just that.
    #[doc(hidden)]
    pub async fn for_each_entry<E: From<Error>>(
        &self,
        id: &AnyId,
        (path, is_recursive): (&Path, bool),
        mut visit: impl FnMut(FolderEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        if let AnyId::Packed(_) = id {
            let mut listing = self.open_folder(id).await?.list(path, is_recursive).await?;
            while let Some(entry) = listing.next().await? {
                visit(entry)?;
            }
            return Ok(());
        }
        let Selection { mut files, depth } = self.select(id, path).await?;
        files.sort_by(|(a, _), (b, _)| a.name.split('/').cmp(b.name.split('/')));
        let levels = if is_recursive { usize::MAX } else { 1 };
        // The ends of the folders' names within the name of a file.
        let folders = |name: &str| {
            Vec::from_iter(
                name.match_indices('/')
                    .map(|(at, _)| at)
                    .skip(depth.unwrap_or(usize::MAX))
                    .take(levels),
            )
        };
        let is_shown = |file: &FileEntry| is_recursive || folders(&file.name).is_empty();
        self.find_sizes(files.iter_mut().filter(|(file, size)| size.is_none() && is_shown(file)))
            .await?;
        let mut last: &str = "";
        for (file, size) in &files {
            for end in
                folders(&file.name).into_iter().filter(|end| !last.starts_with(&file.name[..=*end]))
            {
                visit(FolderEntry {
                    path: file.name[..end].into(),
                    kind: EntryKind::Folder,
                    size: 0,
                })?;
            }
            if is_shown(file) {
                visit(FolderEntry {
                    path: PathBuf::from(&file.name),
                    kind: EntryKind::File,
                    size: size.unwrap_or(0),
                })?;
            }
            last = &file.name;
        }
        Ok(())
    }

    /// The index of a quilt has no sizes, so they are read from the patches.
    async fn find_sizes(
        &self,
        files: impl Iterator<Item = &mut (FileEntry, Option<u64>)>,
    ) -> Result<(), Error> {
        let mut quilts: BTreeMap<_, (Vec<Entry>, Vec<&mut Option<u64>>)> = BTreeMap::new();
        for (FileEntry { name, tags, id }, size) in files {
            if let AnyId::Patch(quilt, columns) = id {
                let (entries, sizes) = quilts.entry(*quilt).or_default();
                entries.push(Entry {
                    name: name.clone(),
                    tags: tags.clone(),
                    columns: columns.clone(),
                });
                sizes.push(size);
            }
        }
        for (quilt, (entries, sizes)) in quilts {
            sizes
                .into_iter()
                .zip(self.client.patch_sizes(quilt, &entries).await?)
                .for_each(|(size, found)| *size = Some(found));
        }
        Ok(())
    }

    /// Reads a range of the file at a path.
    #[doc(hidden)]
    pub async fn get_at(
        &self,
        id: &AnyId,
        path: &Path,
        range: Range<u64>,
    ) -> Result<Download, Error> {
        if let AnyId::Packed(_) = id {
            return self.open_folder(id).await?.get(path, range).await;
        }
        match self.select(id, path).await? {
            Selection { files, depth: None } => self.get(&files[0].0.id, range).await,
            _ => Err(ObjectErrorKind::WrongKind.because("that names a folder; restore it with `floe read -o DIR`, or name a file with --path")),
        }
    }

    /// Writes what is at a path to the disk, as [`PackedFolder::restore`](super::PackedFolder::restore) does. Quilts have no modes or times.
    #[doc(hidden)]
    pub async fn restore(&self, id: &AnyId, path: &Path, target: &Path) -> Result<Restored, Error> {
        if let AnyId::Packed(_) = id {
            return self.open_folder(id).await?.restore(path, target).await;
        }
        let Selection { files, depth } = self.select(id, path).await?;
        let (mut files, mut folder) =
            (Vec::from_iter(files.into_iter().map(|(file, _)| file)), target.to_owned());
        for file in &mut files {
            let inside = depth.map_or(file.name.rsplit('/').next(), |depth| {
                file.name.splitn(depth + 1, '/').last()
            });
            file.name = inside.unwrap_or_default().to_owned();
        }
        if depth.is_none() && !names_folder(target) {
            let name = target.file_name().and_then(|name| name.to_str());
            files[0].name = name
                .ok_or_else(|| {
                    unsuitable("a file of a quilt needs a name in UTF-8; choose another target")
                })?
                .to_owned();
            folder = Path::new(".").join(target).with_file_name("");
        }
        refuse_link(&folder)?;
        // Two spellings of the folder's name may hold the same name.
        let mut seen: HashSet<String> = HashSet::new();
        files.retain(|file| seen.insert(file.name.clone()));
        Ok(Restored::new(files.len() as u64, self.save(&files, folder).await?))
    }
}
