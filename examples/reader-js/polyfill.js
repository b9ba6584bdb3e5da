// The peer store of libp2p calls Promise.withResolvers, which Node.js has from version 22.

if (!("withResolvers" in Promise)) {
  Object.assign(Promise, {
    withResolvers() {
      let resolve, reject;
      const promise = new Promise((...settle) => ([resolve, reject] = settle));
      return { promise, resolve, reject };
    },
  });
}
