import js from '@eslint/js';
import globals from 'globals';

export default [
  { ignores: ['vendor'] },
  js.configs.recommended,
  {
    files: ['app/**/*.js'],
    languageOptions: { globals: { ...globals.browser, Chart: 'readonly' } },
    rules: {
      eqeqeq: 'error',
      'no-console': 'error',
      'no-shadow': 'error',
      'no-var': 'error',
      'prefer-const': 'error',
      'no-restricted-properties': [
        'error',
        ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) => ({ property, message: 'Captured text must stay text; use a template.' })),
      ],
    },
  },
];
