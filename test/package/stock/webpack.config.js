// One file with every dependency in it, and nothing that is special to Pitstop.
const NEST_OPTIONAL = /^(@nestjs\/(microservices|websockets)|class-transformer$)/;

module.exports = (options, webpack) => ({
  ...options,
  externals: [],
  plugins: [
    new webpack.IgnorePlugin({
      resourceRegExp: NEST_OPTIONAL,
      contextRegExp: /@nestjs/,
    }),
  ],
});
