// Folders that the user has chosen or dropped, as the files in them.

/** @typedef {{ name: string, files: Promise<[string, File][]> }} Folder The files come with their paths inside it. */

/** @type {(path: string) => boolean} As with `floe site publish`, these stay out of what anyone can read. */
const isHidden = (path) => path.split("/").some((name) => name.startsWith(".") && name !== ".well-known");

/** @type {(folder: FileSystemDirectoryEntry, prefix: string) => Promise<[string, File][]>} */
async function walk(folder, prefix) {
  const reader = folder.createReader();
  /** @type {[string, File][]} */
  let files = [];
  for (;;) {
    /** @type {FileSystemEntry[]} A reader gives a hundred at a time. */
    const entries = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (entries.length === 0) return files;
    for (const entry of entries.filter(({ name }) => !isHidden(name))) {
      const path = prefix + entry.name;
      if (entry.isDirectory) files = files.concat(await walk(/** @type {FileSystemDirectoryEntry} */ (entry), `${path}/`));
      else files.push([path, await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject))]);
    }
  }
}

/** @type {(transfer: DataTransfer) => (File | Folder)[]} It has to be called during the drop's event. */
export const dropped = (transfer) =>
  [...transfer.items].flatMap((item) => {
    const entry = item.webkitGetAsEntry();
    /** @type {File | Folder | null} */
    const found = entry?.isDirectory ? { name: entry.name, files: walk(/** @type {FileSystemDirectoryEntry} */ (entry), "") } : item.getAsFile();
    return found ? [found] : [];
  });

/** @type {(files: File[]) => Folder[]} The folder that an input for folders has, if it has one. */
export function chosen(files) {
  if (files.length === 0) return [];
  const name = files[0].webkitRelativePath.split("/")[0];
  /** @type {[string, File][]} */
  const all = files.map((file) => [file.webkitRelativePath.slice(name.length + 1), file]);
  return [{ name, files: Promise.resolve(all.filter(([path]) => !isHidden(path))) }];
}
