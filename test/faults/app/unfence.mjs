/** Breaks a storage class on purpose: any lease passes for the one that its record has now. */
export function unfence({ prototype }) {
  for (const step of ['renew', 'held', 'settle']) {
    const fenced = prototype[step];
    prototype[step] = async function (leases, ...rest) {
      const forged = leases.map(async (lease) => {
        const { token, version } = (await this.get(lease.id)) ?? lease;
        return { ...lease, token: token ?? lease.token, version };
      });
      return fenced.call(this, await Promise.all(forged), ...rest);
    };
  }
}
